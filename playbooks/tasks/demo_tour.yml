---
- name: Preview the rules in check mode
  l7lb.cloud.bmlb_forward_rule:
    health_check: true
    rules: "{{ demo_rules }}"
  check_mode: true
  register: demo_preview

- name: Create exactly what was previewed
  l7lb.cloud.bmlb_forward_rule:
    health_check: true
    rules: "{{ demo_rules }}"
    expect_plan: "{{ demo_preview.plan_id }}"
  diff: false
  register: demo_first

- name: Run it again, which changes nothing
  l7lb.cloud.bmlb_forward_rule:
    health_check: true
    rules: "{{ demo_rules }}"
  register: demo_second

- name: Change a path, and keep its id and backends
  l7lb.cloud.bmlb_forward_location:
    domain: shop.example.com
    url: /api
    new_url: /api/v2
  register: demo_renamed

- name: Check that it all went as described
  ansible.builtin.assert:
    that:
      - demo_first.summary.created == 2
      - demo_second is not changed
      - demo_renamed.rule.url == "/api/v2"
    success_msg: Two rules were created, a second run changed nothing, and a path was changed.
