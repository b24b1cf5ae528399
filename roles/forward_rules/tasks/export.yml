---
- name: Write the rules files, and keep any earlier ones beside them
  l7lb.cloud._role_step:
    step: export
  register: forward_rules_info
