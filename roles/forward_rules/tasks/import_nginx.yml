---
- name: Write the rules files and the report, and keep any earlier ones beside them
  l7lb.cloud._role_step:
    step: import_nginx
  register: forward_rules_own_imported

- name: Remember the verdicts
  ansible.builtin.set_fact:
    forward_rules_conversion: "{{ forward_rules_own_imported.conversion }}"

- name: Fail while a part is impossible
  ansible.builtin.fail:
    msg: >-
      {{ forward_rules_own_imported.impossible }} of the locations and listeners cannot be imported.
      {{ "A run without --check writes the report, which" if ansible_check_mode else forward_rules_own_imported.report_file }} says which, and why.
  when: forward_rules_own_imported.impossible > 0
