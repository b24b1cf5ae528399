---
- name: List the runs
  l7lb.cloud._role_step:
    step: history
  register: forward_rules_result

- name: Say what came of it
  ansible.builtin.debug:
    msg: "{{ forward_rules_result.msg }}"
