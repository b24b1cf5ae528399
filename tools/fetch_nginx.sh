#!/usr/bin/env bash
# Makes nginx available as $1/bin/nginx: the machine's own, or else Debian's package.
# The package is unpacked and not installed, so no root is needed and no service starts.
set -euo pipefail

target=$(cd "$1" && pwd)
if ! nginx=$(PATH="${PATH}:/usr/sbin" command -v nginx); then
    if ! command -v apt-get >/dev/null; then
        echo "The routing tests need nginx. Install it with this system's package manager." >&2
        exit 1
    fi
    work=$(mktemp -d)
    trap 'rm -rf "${work}"' EXIT
    mkdir -p "${work}/lists/partial" "${work}/cache"
    apt=(apt-get -qq -o "Dir::State::Lists=${work}/lists" -o "Dir::Cache=${work}/cache" -o "APT::Sandbox::User=$(id -un)")
    # One unreachable source must not stop it, as long as another has the package.
    "${apt[@]}" update || true
    # Before Debian 12, the program is in nginx-light.
    (cd "${work}" && "${apt[@]}" download nginx nginx-light)
    for package in "${work}"/*.deb; do
        dpkg-deb --extract "${package}" "${target}/nginx"
    done
    nginx="${target}/nginx/usr/sbin/nginx"
fi
"${nginx}" -v
ln -sf "${nginx}" "${target}/bin/nginx"
