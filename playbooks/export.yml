---
- name: Write a listener to a rules file, or a load balancer to a folder
  hosts: localhost
  connection: local
  gather_facts: false
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: export
