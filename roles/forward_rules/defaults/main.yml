---
# A module's option has no default here, where it would beat module_defaults.
forward_rules_provider: bmlb
forward_rules_drift_scope: listener
forward_rules_target_provider: clb
forward_rules_target_backends: {}
forward_rules_migrate_apply: false
