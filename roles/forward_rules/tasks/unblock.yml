---
- name: Put back what the block took away
  l7lb.cloud._role_step:
    step: unblock
  diff: true
  register: forward_rules_result

- name: Say what came of it
  ansible.builtin.debug:
    msg: "{{ forward_rules_result.msg }}"
