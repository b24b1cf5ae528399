---
- name: Set the host's state to {{ drain_state }}
  ansible.builtin.include_tasks: "{{ drain_provider }}.yml"

# Also when the host was drained already: an interrupted run may have drained it a moment ago.
- name: Let open connections finish
  ansible.builtin.wait_for:
    timeout: "{{ drain_seconds }}"
  delegate_to: localhost
  become: false
  when: drain_state == "drained" and drain_seconds | int > 0
