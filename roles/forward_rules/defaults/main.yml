---
forward_rules_provider: bmlb
forward_rules_purge: false
forward_rules_purge_scope: domains
forward_rules_max_purge: 10
forward_rules_min_serving: 1
forward_rules_keep_weights: false
forward_rules_strict: true
forward_rules_drift_scope: listener
forward_rules_target_provider: clb
forward_rules_target_backends: {}
forward_rules_migrate_apply: false
