---
- name: Show what serves
  l7lb.cloud._role_step:
    step: status
  register: forward_rules_result

- name: Fail if a rule cannot serve, or a certificate is about to expire
  ansible.builtin.fail:
    msg: "{{ forward_rules_result.msg }}"
  when: forward_rules_result.errors > 0
