---
- name: Show what serves, with the trouble first
  hosts: localhost
  connection: local
  gather_facts: false
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: status
