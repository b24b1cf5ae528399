#!/usr/bin/env bash
# An operator's week, step by step as docs/routine.md tells it.
set -euxo pipefail

python=${ANSIBLE_TEST_PYTHON_INTERPRETER:-python3}
collection="${ANSIBLE_COLLECTIONS_PATH%%:*}/ansible_collections/l7lb/cloud"
work=$(mktemp -d)
started=$("${python}" "${collection}/roles/sandbox/files/sandbox.py" --background --seed console.json)
read -r L7LB_ENDPOINT pid < <("${python}" -c 'import json, sys; s = json.loads(sys.argv[1]); print(s["url"], s["pid"])' "${started}")
trap 'kill "${pid}"; rm -rf "${work}"' EXIT
export L7LB_ENDPOINT TENCENTCLOUD_SECRET_ID=sandbox-id TENCENTCLOUD_SECRET_KEY=sandbox-secret TENCENTCLOUD_REGION=ap-beijing
cd "${work}"
printf 'forward_rules_load_balancer: shop\nforward_rules_listener: 443\nforward_rules_src: shop.yml\n' >site.yml

play() { ansible-playbook "l7lb.cloud.$1" -e @site.yml "${@:2}"; }
fails_with() {
    if output=$(play "${@:2}" 2>&1); then
        echo "${output}"
        return 1
    fi
    grep -qF "$1" <<<"${output}"
}

# Export what was built in the console. It has no drift.
play export
cp shop.yml monday.yml
play drift

# Edit the file. The check catches a regex that takes another rule's requests.
cat >>shop.yml <<'END'
- domain: shop.example.com
  url: ~^/assets
  backends: [{instance_id: cpm-cdn00002, port: 8080}]
expect:
- {request: 'https://shop.example.com/assets/v2/app.js', domain: shop.example.com, url: /assets/v2}
END
fails_with 'would be served by shop.example.com ~^/assets' check
sed -i.bak 's|url: ~^/assets|url: /assets|' shop.yml
play check

# Review the plan, and apply exactly that plan.
play apply --check
grep -F 'http://shop.example.com/assets' shop-443.plan.md
test ! -e shop-443.backup.json
fails_with 'not the reviewed' apply -e forward_rules_expect_plan=plan-other
play apply --check
play apply -e "forward_rules_expect_plan=$(grep -o 'plan-[0-9a-f]*' shop-443.plan.md)"
play drift

# An edit in the console shows as drift.
ansible localhost -m l7lb.cloud.bmlb_forward_location -e "ansible_python_interpreter=${python}" \
    -a 'load_balancer=shop listener=443 domain=shop.example.com url=/ session_expire=60'
fails_with '+  session_expire: 900' drift

# Roll back from the backup.
play apply -e 'forward_rules_src=shop-443.backup.json forward_rules_purge=true forward_rules_purge_scope=listener'
play export -e forward_rules_src=friday.yml
diff monday.yml friday.yml
