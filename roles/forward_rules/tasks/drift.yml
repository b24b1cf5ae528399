---
- name: See whether the file declares any rule
  ansible.builtin.set_fact:
    forward_rules_own_declares: >-
      {{ (forward_rules_own_src | l7lb.cloud.tidy(forward_rules_provider)).rules | rejectattr('state', 'defined') | list | length > 0 }}

# A purge in check mode, with its guards open, shows every difference.
- name: Compare the listener with the file
  action: l7lb.cloud.{{ forward_rules_provider }}_forward_rule
  args:
    _from_role:
      options:
        load_balancer: "{{ forward_rules_load_balancer | default(omit) }}"
        listener: "{{ forward_rules_listener | default(omit) }}"
        src: "{{ forward_rules_own_src }}"
        purge: "{{ forward_rules_own_declares }}"
        purge_scope: "{{ forward_rules_drift_scope }}"
        max_purge: 1000000
        min_serving: 0
        keep_weights: "{{ forward_rules_keep_weights | default(omit) }}"
        strict: "{{ forward_rules_strict | default(omit) }}"
        weights_file: "{{ forward_rules_weights_file | expanduser | realpath if forward_rules_weights_file is defined else omit }}"
        wait_timeout: "{{ forward_rules_wait_timeout | default(omit) }}"
      needs: "{{ forward_rules_own_needs }}"
  check_mode: true
  diff: true
  register: forward_rules_result

- name: Fail if they differ
  ansible.builtin.fail:
    msg: >-
      The listener differs from {{ forward_rules_own_src }}. The diff above goes from the listener to the file.
      Apply the file to undo the drift (with forward_rules_purge for rules that it lacks), or export the listener to keep it.
  when: >-
    forward_rules_result is changed or
    (not forward_rules_own_declares | bool and forward_rules_drift_scope == "listener" and forward_rules_result.unmanaged | length > 0)
