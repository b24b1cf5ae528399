---
# A module's option has no default here, where it would beat module_defaults.
drain_provider: bmlb
drain_seconds: 30
