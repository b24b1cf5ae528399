#!/usr/bin/env bash
set -euo pipefail

collection="${ANSIBLE_COLLECTIONS_PATH%%:*}/ansible_collections/l7lb/cloud"
L7LB_TEST_CACHE=$(mktemp -d)
trap 'rm -rf "${L7LB_TEST_CACHE}"' EXIT
export PYTHONPATH="${collection}/tests/unit/support/startup:${PYTHONPATH}" L7LB_TEST_CACHE

output=$(ansible-playbook l7lb.cloud.demo)
echo "${output}"
grep -qF '+  session_expire: 900' <<<"${output}"
grep -qF '+  url: /api/v2' <<<"${output}"
grep -qF '+  backend: cpm-web00001:8080 weight 0' <<<"${output}"
grep -qF 'min_serving' <<<"${output}"

# `make integration` puts nginx on PATH.
grep -qE '[1-9][0-9]* requests were sent during the swap, the drain and the shift, and 0 failed' <<<"${output}"
grep -qE 'Answered by: cpm-web00001:8080 x .*cpm-web00002:8080 x .*cpm-web00003:8080 x ' <<<"${output}"

# A rule without backends takes the requests, so they fail, and so does the demo.
if output=$(ansible-playbook l7lb.cloud.demo -e '{"sandbox_rules": [{"domain": "shop.example.com", "url": "~^/$"}]}' 2>&1); then
    exit 1
fi
grep -qE 'during the swap, the drain and the shift, and [1-9][0-9]* failed' <<<"${output}"

# With rules that are refused, the demo fails and still stops its sandbox.
if output=$(ansible-playbook l7lb.cloud.demo -e '{"demo_rules": [{"domain": "a b", "url": "/"}]}' 2>&1); then
    exit 1
fi
grep -A 3 'sandbox : Stop the sandbox' <<<"${output}" | grep -q '^changed:'
