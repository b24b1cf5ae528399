---
- name: Plan, save the report, and apply exactly that plan with a backup
  hosts: localhost
  connection: local
  gather_facts: false
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: apply
