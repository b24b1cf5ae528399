---
- name: Lint rules files and their expectations, with no credentials
  hosts: localhost
  connection: local
  gather_facts: false
  vars:
    ansible_python_interpreter: "{{ ansible_playbook_python }}"
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: check
