---
# A module's option has no default here, where it would beat module_defaults.
# Only these two do, so that module_defaults cannot start a purge. The provider has none, since files may name theirs.
forward_rules_purge: false
forward_rules_purge_scope: domains
forward_rules_drift_scope: listener
forward_rules_target_provider: clb
forward_rules_target_backends: {}
forward_rules_migrate_apply: false
