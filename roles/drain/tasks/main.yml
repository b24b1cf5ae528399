---
# The steps that the tasks name are in plugins/plugin_utils/_commands. They read the role's variables themselves.
- name: Work on the controller
  delegate_to: localhost
  become: false
  block:
    - name: Set the host's state to {{ drain_state }}
      l7lb.cloud._role_step:
        step: set_state
      register: drain_result

    # Also when the host was drained already: an interrupted run may have drained it a moment ago.
    - name: Let open connections finish
      l7lb.cloud._role_step:
        step: let_connections_finish
        seconds: "{{ drain_seconds | int }}"
      when: drain_state == "drained" and drain_seconds | int > 0
