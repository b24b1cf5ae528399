---
- name: Write the rules file, and keep any earlier one beside it
  ansible.builtin.copy:
    dest: "{{ forward_rules_own_src }}"
    content: |
      ---
      version: 1
      {{ forward_rules_own_rules | l7lb.cloud.tidy(forward_rules_own_provider) | to_nice_yaml(indent=2, sort_keys=false) | trim }}
    mode: "0644"
    backup: true
