---
- name: "{{ forward_rules_own_step }}"
  action: l7lb.cloud.{{ forward_rules_own_provider }}_forward_rule
  args:
    # Inside _from_role, an omitted option keeps its value from module_defaults.
    _from_role:
      options:
        load_balancer: "{{ forward_rules_target_load_balancer if forward_rules_own_migrates | bool else forward_rules_load_balancer | default(omit) }}"
        listener: "{{ forward_rules_target_listener if forward_rules_own_migrates | bool else forward_rules_listener | default(omit) }}"
        region: "{{ forward_rules_target_region | default(omit) if forward_rules_own_migrates | bool else omit }}"
        profile: "{{ forward_rules_target_profile | default(omit) if forward_rules_own_migrates | bool else omit }}"
        src: "{{ forward_rules_own_src }}"
        purge: "{{ forward_rules_purge | default(omit) }}"
        purge_scope: "{{ forward_rules_purge_scope | default(omit) }}"
        max_purge: "{{ forward_rules_max_purge | default(omit) }}"
        min_serving: "{{ forward_rules_min_serving | default(omit) }}"
        min_healthy: "{{ forward_rules_min_healthy | default(omit) }}"
        keep_weights: "{{ forward_rules_keep_weights | default(omit) }}"
        strict: "{{ forward_rules_strict | default(omit) }}"
        expect_plan: "{{ forward_rules_own_plan }}"
        backup_file: "{{ forward_rules_backup_file | expanduser | realpath if forward_rules_backup_file is defined else omit }}"
        log_file: "{{ forward_rules_log_file | expanduser | realpath if forward_rules_log_file is defined else omit }}"
        weights_file: "{{ forward_rules_weights_file | expanduser | realpath if forward_rules_weights_file is defined else omit }}"
        wait_timeout: "{{ forward_rules_wait_timeout | default(omit) }}"
      defaults:
        backup_file: "{{ forward_rules_own_stem }}.backup.json"
      needs: "{{ forward_rules_own_needs }}"
  register: forward_rules_result
