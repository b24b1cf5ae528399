---
- name: Save the report
  ansible.builtin.copy:
    dest: "{{ forward_rules_own_report }}"
    content: "{{ forward_rules_own_preface | default('') }}{{ forward_rules_result | l7lb.cloud.report }}"
    mode: "0644"
  # The report is what a check run is for, and is no change to the listener.
  check_mode: false
  changed_when: false
  diff: false
