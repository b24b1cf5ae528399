---
- name: Turn an nginx configuration into a folder of rules files and a report
  hosts: localhost
  connection: local
  gather_facts: false
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: import_nginx
