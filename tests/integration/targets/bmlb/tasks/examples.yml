---
- name: Start afresh
  ansible.builtin.uri:
    url: "{{ sandbox_url }}/_sandbox/reset"
    method: POST
    use_proxy: false

- name: Create the rule, twice
  l7lb.cloud.bmlb_forward_rule:
    domain: a.com
    url: /
    session_expire: 900
    health_switch: 1
    interval_time: 5
    health_num: 3
    unhealth_num: 5
    http_code: 7
    http_check_path: /
    http_check_domain: a.com
    balance_mode: wrr
  loop: [1, 2]
  register: created

- name: Modify it, twice
  l7lb.cloud.bmlb_forward_location:
    location_id: "{{ created.results[0].rule.location_id }}"
    domain_id: "{{ created.results[0].rule.domain_id }}"
    new_url: /a
    session_expire: 1000
    health_switch: 0
  loop: [1, 2]
  register: modified

- name: Read the sandbox's calls
  ansible.builtin.uri:
    url: "{{ sandbox_url }}/_sandbox/calls"
    use_proxy: false
  register: log

- name: Check that each took one write, and that the rest of the rule stayed
  ansible.builtin.assert:
    that:
      - created.results | map(attribute='changed') | list == [true, false]
      - modified.results | map(attribute='changed') | list == [true, false]
      - log.json.calls | selectattr('write') | map(attribute='action') | list == actions[api | int - 2]
      - modified.results[1].rule == created.results[0].rule | combine(differences)
  vars:
    actions:
      - [CreateBmForwardRules, ModifyBmForwardLocation]
      - [CreateL7Rules, ModifyL7Locations]
    differences: { url: /a, session_expire: 1000, health_check: false }

- name: Bind a host to the rule
  l7lb.cloud.bmlb_backend:
    domain: a.com
    instance_id: cpm-web00001
    port: 8080
    state: present
  register: bound
  failed_when: bound is failed or bound is not changed
