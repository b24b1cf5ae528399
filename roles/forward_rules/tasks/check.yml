---
- name: Lint the rules
  ansible.builtin.set_fact:
    forward_rules_problems: >-
      {{ ([forward_rules_src] if forward_rules_src is string else forward_rules_src) | map('expanduser') | map('realpath')
      | map('l7lb.cloud.lint', forward_rules_provider, strict=forward_rules_strict | default(true) | bool) | flatten(levels=1) }}

- name: Show the problems
  ansible.builtin.debug:
    msg: "{{ forward_rules_problems | map('dict2items') | map('map', attribute='value') | map('select') | map('join', ': ') | list }}"
  when: forward_rules_problems | length > 0

- name: Fail if there is an error
  ansible.builtin.fail:
    msg: The rules have errors, which are shown above.
  when: forward_rules_problems | selectattr('level', 'eq', 'error') | list | length > 0
