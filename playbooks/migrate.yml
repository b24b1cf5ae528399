---
- name: Convert a listener's rules for another provider, plan them there, and apply only when asked
  hosts: localhost
  connection: local
  gather_facts: false
  vars:
    ansible_python_interpreter: "{{ ansible_playbook_python }}"
  roles:
    - role: l7lb.cloud.forward_rules
      forward_rules_action: migrate
