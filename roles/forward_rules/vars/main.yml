---
# Where rules are written. Variables that users set are never overridden here, since -e would beat the override.
forward_rules_own_migrates: "{{ forward_rules_action == 'migrate' }}"
forward_rules_own_provider: >-
  {{ forward_rules_target_provider if forward_rules_own_migrates | bool else forward_rules_provider }}
forward_rules_own_load_balancer: >-
  {{ forward_rules_target_load_balancer if forward_rules_own_migrates | bool else forward_rules_load_balancer }}
forward_rules_own_listener: >-
  {{ forward_rules_target_listener if forward_rules_own_migrates | bool else forward_rules_listener }}

# Modules and filters start relative paths in different folders, so all paths are made absolute.
forward_rules_own_src: "{{ forward_rules_src | expanduser | realpath }}"
forward_rules_own_stem: >-
  {{ forward_rules_own_src | dirname }}/{{
  [forward_rules_own_load_balancer, forward_rules_own_listener] | join('-') | regex_replace('[^\w.-]', '_') }}
forward_rules_own_report: >-
  {{ forward_rules_report_file | default(forward_rules_own_stem ~ '.plan.md') | expanduser | realpath }}
forward_rules_own_backup: >-
  {{ forward_rules_backup_file | default(forward_rules_own_stem ~ '.backup.json') | expanduser | realpath }}
