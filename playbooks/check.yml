---
- name: Lint rules files and their expectations, with no credentials
  hosts: localhost
  connection: local
  gather_facts: false
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: check
