---
# Each inventory host stands for one listener, and Ansible's forks work on them side by side.
# Run with: ansible-playbook -i inventory/fleet.yml fleet.yml -e @keys.yml --ask-vault-pass [--check] [-e fleet_action=drift]
- name: Bring every load balancer in line with its rules file
  hosts: balancers
  gather_facts: false
  tasks:
    - name: Apply, or look for drift
      ansible.builtin.include_role:
        name: l7lb.cloud.forward_rules
      vars:
        forward_rules_action: "{{ fleet_action | default('apply') }}"
