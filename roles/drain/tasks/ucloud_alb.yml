---
- name: Drain or restore the host
  l7lb.cloud.ucloud_alb_backend:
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
