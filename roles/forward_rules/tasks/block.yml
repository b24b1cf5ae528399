---
- name: Block the prefix on every listener
  l7lb.cloud._role_step:
    step: block
  diff: true
  register: forward_rules_result

- name: Say what came of it
  ansible.builtin.debug:
    msg: "{{ forward_rules_result.msg }}"
