---
# Where rules are written. Variables that users set are never overridden here, since -e would beat the override.
forward_rules_own_migrates: "{{ forward_rules_action == 'migrate' }}"
forward_rules_own_provider: >-
  {{ forward_rules_target_provider if forward_rules_own_migrates | bool else forward_rules_provider }}
forward_rules_own_needs:
  load_balancer: forward_rules_load_balancer
  listener: forward_rules_listener

# What the report and the backup are named after. The role cannot see names that only module_defaults has.
forward_rules_own_name: >-
  {{ [forward_rules_target_load_balancer, forward_rules_target_listener] | join('-') if forward_rules_own_migrates | bool else
  [forward_rules_load_balancer | default(inventory_hostname),
  forward_rules_listener | default(forward_rules_own_src | basename | splitext | first)] | join('-') }}

# Modules and filters start relative paths in different folders, so all paths are made absolute.
forward_rules_own_src: "{{ forward_rules_src | expanduser | realpath }}"
forward_rules_own_stem: >-
  {{ forward_rules_own_src | dirname }}/{{ forward_rules_own_name | regex_replace('[^\w.-]', '_') }}
forward_rules_own_report: >-
  {{ forward_rules_report_file | default(forward_rules_own_stem ~ '.plan.md') | expanduser | realpath }}
