---
- name: Read the listener
  action: l7lb.cloud.{{ forward_rules_provider }}_forward_rule_info
  args:
    _from_role:
      options:
        load_balancer: "{{ forward_rules_load_balancer | default(omit) }}"
        listener: "{{ forward_rules_listener | default(omit) }}"
        weights_file: "{{ forward_rules_weights_file | expanduser | realpath if forward_rules_weights_file is defined else omit }}"
        wait_timeout: "{{ forward_rules_wait_timeout | default(omit) }}"
      needs: "{{ forward_rules_own_needs }}"
  register: forward_rules_info
