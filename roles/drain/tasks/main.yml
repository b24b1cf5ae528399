---
- name: Set the host's state to {{ drain_state }}
  action: l7lb.cloud.{{ drain_provider }}_backend
  args:
    # Inside _from_role, an omitted option keeps its value from module_defaults.
    _from_role:
      options:
        state: "{{ drain_state }}"
        load_balancer: "{{ drain_load_balancer | default(omit) }}"
        listener: "{{ drain_listener | default(omit) }}"
        instance_id: "{{ drain_instance_id | default(omit) }}"
        ip: "{{ drain_ip | default(omit) }}"
        port: "{{ drain_port | default(omit) }}"
        require_bound: "{{ drain_require_bound | default(omit) }}"
        min_serving: "{{ drain_min_serving | default(omit) }}"
        wait_healthy: "{{ drain_wait_healthy | default(omit) }}"
        wait_timeout: "{{ drain_wait_timeout | default(omit) }}"
        weights_file: "{{ drain_weights_file | default(omit) }}"
      defaults:
        wait_healthy: true
        weights_file: ~/.l7lb-weights.json
      needs:
        load_balancer: drain_load_balancer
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
