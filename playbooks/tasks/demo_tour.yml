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

- name: Start sending requests to the shop, through nginx
  ansible.builtin.uri:
    url: "{{ sandbox_url }}/_sandbox/visitor"
    method: POST
    body_format: json
    body:
      url: "{{ (sandbox_listeners | selectattr('port', 'eq', 443) | first).url }}"
      domain: shop.example.com
    use_proxy: false
  when: sandbox_listeners is truthy

- name: Swap a backend for a new one
  l7lb.cloud.bmlb_forward_rule:
    domain: shop.example.com
    url: /
    backends:
      - { instance_id: cpm-web00001, port: 8080 }
      - { instance_id: cpm-web00003, port: 8080 }
  register: demo_swapped

- name: Drain a host
  l7lb.cloud.bmlb_backend:
    instance_id: cpm-web00001
    state: drained
    reason: a new kernel

- name: Declare its weight again, which leaves it drained
  l7lb.cloud.bmlb_forward_rule:
    domain: shop.example.com
    url: /
    backends:
      - { instance_id: cpm-web00001, port: 8080, weight: 30 }
      - { instance_id: cpm-web00003, port: 8080 }
  register: demo_held

- name: Try to drain the last host too
  l7lb.cloud.bmlb_backend:
    instance_id: cpm-web00003
    state: drained
  register: demo_refused
  failed_when: "'min_serving' not in demo_refused.msg | default('')"

- name: Show why that was refused
  ansible.builtin.debug:
    msg: "{{ demo_refused.msg }}"

- name: Restore the first host's weight, and wait until it is healthy
  l7lb.cloud.bmlb_backend:
    instance_id: cpm-web00001
    state: serving
    wait_healthy: true
  register: demo_restored

- name: Shift the requests to a new pool, in steps
  l7lb.cloud.bmlb_forward_rule:
    domain: shop.example.com
    url: /
    pool: blue
    pools:
      blue:
        - { instance_id: cpm-web00001, port: 8080, weight: 30 }
        - { instance_id: cpm-web00003, port: 8080 }
      green:
        - { instance_id: cpm-web00004, port: 8080 }
    shift: { from: blue, to: green, percent: "{{ item }}" }
  loop: [25, 100]
  register: demo_shifted

- name: Check that it all went as described
  ansible.builtin.assert:
    that:
      - demo_first.summary.created == 2
      - demo_second is not changed
      - demo_renamed.rule.url == "/api/v2"
      - demo_swapped is changed
      - demo_held is not changed
      - demo_restored.backends[0].weight == 30
      - demo_shifted.results | map(attribute='shifted.0.after') | list == [25, 100]
    success_msg: >-
      Two rules were created, a second run changed nothing, a path was changed, a backend was swapped,
      a drain outlived an apply, a risky one was refused, the host was restored, and the requests were shifted to a new pool.

- name: Stop sending requests
  ansible.builtin.uri:
    url: "{{ sandbox_url }}/_sandbox/visitor"
    method: DELETE
    use_proxy: false
  register: demo_visitor
  when: sandbox_listeners is truthy

- name: Check that no request failed
  ansible.builtin.assert:
    that:
      - demo_visitor.json.failed == 0
      - not demo_visitor.json.cut_short
    success_msg: "{{ demo_report }}"
    fail_msg: "{{ demo_report }}"
  vars:
    demo_report:
      - "{{ demo_visitor.json.sent }} requests were sent during the swap, the drain and the shift, and {{ demo_visitor.json.failed }} failed."
      - "Answered by: {{ demo_visitor.json.answered | dictsort | map('join', ' x ') | join(', ') }}"
  when: sandbox_listeners is truthy

- name: Say what nginx would add
  ansible.builtin.debug:
    msg: >-
      With nginx on PATH, this demo also sends real requests during the swap, the drain and the shift, and counts the failures.
      Install it (apt install nginx, dnf install nginx or brew install nginx) and put its folder, often /usr/sbin, on PATH.
  when: sandbox_listeners is falsy
