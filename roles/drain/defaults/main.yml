---
drain_provider: bmlb
drain_seconds: 30

# These give way to module_defaults. The role tells a default from a value that a user set by this very form.
drain_min_serving: "{{ _drain_min_serving }}"
drain_wait_healthy: "{{ _drain_wait_healthy }}"
drain_weights_file: "{{ _drain_weights_file }}"
_drain_min_serving: 1
_drain_wait_healthy: true
_drain_weights_file: ~/.l7lb-weights.json
