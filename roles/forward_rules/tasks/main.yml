---
- name: Work on the controller
  delegate_to: localhost
  become: false
  block:
    - name: Check that a listener is named
      ansible.builtin.assert:
        that: forward_rules_load_balancer is defined and forward_rules_listener is defined
        fail_msg: Set forward_rules_load_balancer and forward_rules_listener.
        quiet: true
      when: forward_rules_action != "check"

    - name: Run the action
      ansible.builtin.include_tasks: "{{ forward_rules_action }}.yml"
