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

- name: Drain a host, and restore it
  block:
    - name: Make a file for its weights
      ansible.builtin.tempfile:
      diff: false
      register: demo_weights

    - name: Drain the host
      l7lb.cloud.bmlb_backend:
        instance_id: cpm-web00001
        state: drained
        weights_file: "{{ demo_weights.path }}"

    - name: Restore its weight, and wait until it is healthy
      l7lb.cloud.bmlb_backend:
        instance_id: cpm-web00001
        state: serving
        wait_healthy: true
        weights_file: "{{ demo_weights.path }}"
      register: demo_restored
  always:
    - name: Remove the file
      ansible.builtin.file:
        path: "{{ demo_weights.path }}"
        state: absent
      diff: false

- name: Check that it all went as described
  ansible.builtin.assert:
    that:
      - demo_first.summary.created == 2
      - demo_second is not changed
      - demo_renamed.rule.url == "/api/v2"
      - demo_restored.backends[0].weight == 30
    success_msg: Two rules were created, a second run changed nothing, a path was changed, and a host was drained and restored.
