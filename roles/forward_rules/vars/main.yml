---
# Modules and filters start relative paths in different folders, so all paths are made absolute here.
forward_rules_own_src: "{{ forward_rules_src | expanduser | realpath }}"
forward_rules_own_stem: >-
  {{ forward_rules_own_src | dirname }}/{{
  [forward_rules_load_balancer, forward_rules_listener] | join('-') | regex_replace('[^\w.-]', '_') }}
forward_rules_own_report: >-
  {{ forward_rules_report_file | default(forward_rules_own_stem ~ '.plan.md') | expanduser | realpath }}
forward_rules_own_backup: >-
  {{ forward_rules_backup_file | default(forward_rules_own_stem ~ '.backup.json') | expanduser | realpath }}
