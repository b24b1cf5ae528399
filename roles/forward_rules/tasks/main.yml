---
# The steps that the tasks name are in plugins/plugin_utils/_commands. They read the role's variables themselves.
- name: Work on the controller
  delegate_to: localhost
  become: false
  block:
    - name: Run the action
      ansible.builtin.include_tasks: "{{ forward_rules_action }}.yml"
