---
- name: Fail if a listener differs from its rules files
  hosts: localhost
  connection: local
  gather_facts: false
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: drift
