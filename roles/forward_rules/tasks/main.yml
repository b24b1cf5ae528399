---
# The steps that the tasks name are in plugins/plugin_utils/_roles. They read the role's variables themselves.
- name: Work on the controller
  delegate_to: localhost
  become: false
  vars:
    ansible_connection: local
  block:
    - name: Run the action
      ansible.builtin.include_tasks: "{{ forward_rules_action }}.yml"
