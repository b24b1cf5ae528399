---
- name: Move requests from one pool to another, in steps
  hosts: localhost
  gather_facts: false
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: shift
