---
- name: Read
  ansible.builtin.import_tasks: read.yml

- name: Write
  ansible.builtin.import_tasks: write.yml
  vars:
    forward_rules_own_rules: "{{ forward_rules_info.config }}"
