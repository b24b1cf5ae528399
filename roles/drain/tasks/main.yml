---
- name: Set the host's state to {{ drain_state }}
  action: l7lb.cloud.{{ drain_provider }}_backend
  args:
    state: "{{ drain_state }}"
    load_balancer: "{{ drain_load_balancer }}"
    listener: "{{ drain_listener | default(omit) }}"
    instance_id: "{{ drain_instance_id | default(omit) }}"
    ip: "{{ drain_ip | default(omit) }}"
    port: "{{ drain_port | default(omit) }}"
    min_serving: "{{ drain_min_serving }}"
    wait_healthy: "{{ drain_wait_healthy }}"
    wait_timeout: "{{ drain_wait_timeout | default(omit) }}"
    weights_file: "{{ drain_weights_file }}"
  delegate_to: localhost
  become: false
  register: drain_result

# Also when the host was drained already: an interrupted run may have drained it a moment ago.
- name: Let open connections finish
  ansible.builtin.wait_for:
    timeout: "{{ drain_seconds }}"
  delegate_to: localhost
  become: false
  when: drain_state == "drained" and drain_seconds | int > 0
