#!/usr/bin/env bash
# An operator's week, exactly as docs/routine.md tells it.
set -euo pipefail

python=${ANSIBLE_TEST_PYTHON_INTERPRETER:-python3}
collection="${ANSIBLE_COLLECTIONS_PATH%%:*}/ansible_collections/l7lb/cloud"
work=$(mktemp -d)
started=$("${python}" "${collection}/roles/sandbox/files/sandbox.py" --background --seed "${collection}/playbooks/examples/shop.json")
read -r L7LB_ENDPOINT pid < <("${python}" -c 'import json, sys; s = json.loads(sys.argv[1]); print(s["url"], s["pid"])' "${started}")
trap 'kill "${pid}"; rm -rf "${work}"' EXIT
export collection L7LB_ENDPOINT TENCENTCLOUD_SECRET_ID=sandbox-id TENCENTCLOUD_SECRET_KEY=sandbox-secret TENCENTCLOUD_REGION=ap-beijing
export PYTHONPATH="${collection}/tests/unit/support/startup:${PYTHONPATH}" L7LB_TEST_CACHE="${work}/.cache"
export L7LB_STORE="${work}/store"
mkdir "${L7LB_TEST_CACHE}"
cd "${work}"

# With -I, operator.py beside the script does not hide the standard module of that name.
"${python}" -I "${collection}/tests/unit/support/pages.py" "${collection}/docs/routine.md" >week.sh
bash week.sh

# The last drift found the shop's edit and nothing else: the purge and the rollback left every other rule as it was.
test "$(grep -c '^@@ [a-z]* [a-z]*\.example\.com ' .output)" = 1
# The apply wrote to two listeners, and the purge and the rollback to one. Each left a backup.
mapfile -t backups < <(find store -name '*.backup.json' | sort)
test "${#backups[@]}" -eq 4
if grep -q shop.example.com "${backups[2]}"; then false; fi
