#!/usr/bin/env bash
# Installs the collection as a stranger would, from its tarball and from git, and runs the demo from each.
set -euo pipefail

checkout=$(pwd)
work=$(mktemp -d)
trap 'rm -rf "${work}"' EXIT

ansible-galaxy collection build --output-path "${work}"
tarball=$(echo "${work}"/*.tar.gz)
size=$(wc -c <"${tarball}")
echo "The tarball has ${size} bytes."
test "${size}" -lt 1000000
if tar -tzf "${tarball}" | grep -E '^(tests|tools)/|^\.|__pycache__'; then
    echo "The tarball must not hold the files above." >&2
    exit 1
fi

# A stranger may have no nginx, so the demo gets every program on PATH but that.
mkdir "${work}/bin"
IFS=: read -ra folders <<<"${PATH}"
for folder in "${folders[@]}"; do
    ln -s "${folder}"/* "${work}/bin" 2>/dev/null || true # the first of a name stays
done
rm -f "${work}/bin/nginx"

sources=("${tarball}")
if [ -e .git ]; then
    sources+=("git+file://${checkout}")
fi
for source in "${sources[@]}"; do
    home=$(mktemp -d "${work}/home.XXXXXX")
    clean=(env -i "PATH=${work}/bin" "HOME=${home}" LC_ALL=C.UTF-8)
    (
        cd "${home}"
        "${clean[@]}" ansible-galaxy collection install --offline "${source}"
        "${clean[@]}" ansible-playbook l7lb.cloud.demo >demo.log 2>&1 || { cat demo.log && exit 1; }
        grep -qF 'With nginx on PATH' demo.log
    )
    echo "The demo passed, installed from ${source}."
done
