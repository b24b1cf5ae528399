---
- name: Work on the controller
  delegate_to: localhost
  become: false
  block:
    - name: Run the action
      ansible.builtin.include_tasks: "{{ forward_rules_action }}.yml"
