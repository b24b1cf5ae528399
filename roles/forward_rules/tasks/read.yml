---
- name: Read the listener
  action: l7lb.cloud.{{ forward_rules_provider }}_forward_rule_info
  args:
    load_balancer: "{{ forward_rules_load_balancer }}"
    listener: "{{ forward_rules_listener }}"
  register: forward_rules_info
