---
# These two beat module_defaults, so that those cannot start a purge.
forward_rules_purge: false
forward_rules_purge_scope: domains
forward_rules_force: false
forward_rules_drift_scope: listener
forward_rules_certificate_days: 14
forward_rules_shift_steps: [5, 25, 50, 100]
forward_rules_shift_pause: 60
forward_rules_target_provider: clb
forward_rules_target_backends: {}
forward_rules_migrate_apply: false

# These give way to module_defaults, and the provider to a file's own. The role tells a default from a value that a user
# set by this very form.
forward_rules_provider: "{{ _forward_rules_provider }}"
forward_rules_max_purge: "{{ _forward_rules_max_purge }}"
forward_rules_min_serving: "{{ _forward_rules_min_serving }}"
forward_rules_keep_weights: "{{ _forward_rules_keep_weights }}"
forward_rules_strict: "{{ _forward_rules_strict }}"
_forward_rules_provider: bmlb
_forward_rules_max_purge: 10
_forward_rules_min_serving: 1
_forward_rules_keep_weights: false
_forward_rules_strict: true
