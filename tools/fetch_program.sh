#!/usr/bin/env bash
# Usage: fetch_program.sh VENV PROGRAM PACKAGE...
# Makes a program available in VENV/bin: the machine's own, or else that of these Debian packages.
# They are unpacked and not installed, so no root is needed and no service starts.
set -euo pipefail

target=$(cd "$1" && pwd)
name=$2
shift 2
if ! program=$(PATH="${PATH}:/usr/sbin" command -v "${name}"); then
    if ! command -v apt-get >/dev/null; then
        echo "The tests need ${name}. Install it with this system's package manager." >&2
        exit 1
    fi
    work=$(mktemp -d)
    trap 'rm -rf "${work}"' EXIT
    mkdir -p "${work}/lists/partial" "${work}/cache"
    apt=(apt-get -qq -o "Dir::State::Lists=${work}/lists" -o "Dir::Cache=${work}/cache" -o "APT::Sandbox::User=$(id -un)")
    # One unreachable source must not stop it, as long as another has the package.
    "${apt[@]}" update || true
    (cd "${work}" && "${apt[@]}" download "$@")
    for package in "${work}"/*.deb; do
        dpkg-deb --extract "${package}" "${target}/${name}"
    done
    program=$(PATH="${target}/${name}/usr/sbin:${target}/${name}/usr/bin" command -v "${name}")
fi
ln -sf "${program}" "${target}/bin/${name}"
