---
- name: Compare the listeners with their files
  l7lb.cloud._role_step:
    step: drift
  check_mode: true
  diff: true
  register: forward_rules_result

- name: Fail if they differ
  ansible.builtin.fail:
    msg: >-
      The rules files differ from {{ forward_rules_result.drifted | join("; ") }}. The diff above goes from the listener to the files.
      Apply the files to undo the drift (with forward_rules_purge for rules that they lack), or export to keep it.
  when: forward_rules_result.drifted | length > 0
