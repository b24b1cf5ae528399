---
- name: Convert a listener's rules for another provider, plan them there, and apply only when asked
  hosts: localhost
  connection: local
  gather_facts: false
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: migrate
