---
- name: Check the rules
  l7lb.cloud._role_step:
    step: check
  register: forward_rules_own_checked

- name: Remember the problems
  ansible.builtin.set_fact:
    forward_rules_problems: "{{ forward_rules_own_checked.problems }}"

- name: Fail if there is an error
  ansible.builtin.fail:
    msg: The rules have errors, which are shown above.
  when: forward_rules_own_checked.errors > 0
