#!/usr/bin/env bash
# Usage: try_installing.sh FULL_VENV
# Installs the collection as a stranger would, from its tarball and from git, and runs the demo from each: once with
# the Ansible of FULL_VENV, which has nginx and crossplane, and once with that on PATH, which has only the run-time requirements.
set -euo pipefail

full=$(cd "$1/bin" && pwd)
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

# A stranger may have no nginx, so one demo gets every program on PATH but that.
mkdir "${work}/bin"
IFS=: read -ra folders <<<"${PATH}"
for folder in "${folders[@]}"; do
    ln -s "${folder}"/* "${work}/bin" 2>/dev/null || true # the first of a name stays
done
rm -f "${work}/bin/nginx"
"${full}/python" -c 'import crossplane'
if "$(dirname "$(command -v ansible-playbook)")/python" -c 'import crossplane' 2>/dev/null; then
    echo "The Ansible on PATH must be without crossplane." >&2
    exit 1
fi

# Usage: demo_says PATH PATTERN
demo_says() {
    if ! env -i "PATH=$1" "HOME=${PWD}" LC_ALL=C.UTF-8 ansible-playbook l7lb.cloud.demo >demo.log 2>&1 || ! grep -qE "$2" demo.log; then
        cat demo.log
        exit 1
    fi
    if [ -e .local/state/l7lb ]; then
        echo "The demo must leave the default store alone." >&2
        exit 1
    fi
}

# Usage: install_from SOURCE. It installs into a new home, and goes there.
install_from() {
    cd "$(mktemp -d "${work}/home.XXXXXX")"
    env -i "PATH=${work}/bin" "HOME=${PWD}" LC_ALL=C.UTF-8 ansible-galaxy collection install --offline "$1"
}

# Both sources give the same files, so each runs the demo in one way. The README installs from git, without nginx.
install_from "${tarball}"
demo_says "${full}:${work}/bin" '[1-9][0-9]* requests were sent .* and 0 failed'
echo "The demo passed with nginx and crossplane, installed from the tarball."

if [ -e "${checkout}/.git" ]; then
    install_from "git+file://${checkout}"
fi
demo_says "${work}/bin" 'With nginx on PATH'
echo "The demo passed without nginx and crossplane."
