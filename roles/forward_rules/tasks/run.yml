---
- name: "{{ forward_rules_own_step }}"
  action: l7lb.cloud.{{ forward_rules_own_provider }}_forward_rule
  args:
    load_balancer: "{{ forward_rules_own_load_balancer }}"
    listener: "{{ forward_rules_own_listener }}"
    region: "{{ forward_rules_target_region | default(omit) if forward_rules_own_migrates | bool else omit }}"
    profile: "{{ forward_rules_target_profile | default(omit) if forward_rules_own_migrates | bool else omit }}"
    src: "{{ forward_rules_own_src }}"
    purge: "{{ forward_rules_purge }}"
    purge_scope: "{{ forward_rules_purge_scope }}"
    max_purge: "{{ forward_rules_max_purge }}"
    min_serving: "{{ forward_rules_min_serving }}"
    keep_weights: "{{ forward_rules_keep_weights }}"
    strict: "{{ forward_rules_strict }}"
    expect_plan: "{{ forward_rules_own_plan }}"
    backup_file: "{{ forward_rules_own_backup }}"
    log_file: "{{ forward_rules_log_file | expanduser | realpath if forward_rules_log_file is defined else omit }}"
    wait_timeout: "{{ forward_rules_wait_timeout | default(omit) }}"
  register: forward_rules_result
