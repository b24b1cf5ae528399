---
# These two beat module_defaults, so that those cannot start a purge.
forward_rules_purge: false
forward_rules_purge_scope: domains
forward_rules_force: false
forward_rules_certificate_days: 14
forward_rules_shift_steps: [5, 25, 50, 100]
forward_rules_shift_pause: 60
forward_rules_target_provider: clb
forward_rules_target_backends: {}
forward_rules_migrate_apply: false
