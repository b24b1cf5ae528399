---
- name: Read the listener
  action: l7lb.cloud.{{ forward_rules_provider }}_forward_rule_info
  args:
    load_balancer: "{{ forward_rules_load_balancer }}"
    listener: "{{ forward_rules_listener }}"
  register: forward_rules_info

- name: Write the rules file, and keep any earlier one beside it
  ansible.builtin.copy:
    dest: "{{ forward_rules_own_src }}"
    content: |
      ---
      version: 1
      {{ forward_rules_info.config | l7lb.cloud.tidy(forward_rules_provider) | to_nice_yaml(indent=2, sort_keys=false) | trim }}
    mode: "0644"
    backup: true
