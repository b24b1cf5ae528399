---
- name: Shift to {{ forward_rules_shift_percent ~ '%' }}
  l7lb.cloud._role_step:
    step: move_share
    percent: "{{ forward_rules_shift_percent }}"
    run_id: "{{ forward_rules_own_shift.run_id }}"
  register: forward_rules_result

- name: Watch the new pool's health at {{ forward_rules_shift_percent ~ '%' }}
  l7lb.cloud._role_step:
    step: watch_shift
    percent: "{{ forward_rules_shift_percent }}"
  check_mode: true

- name: Run the checks at {{ forward_rules_shift_percent ~ '%' }}
  ansible.builtin.include_tasks: "{{ forward_rules_own_shift.checks }}"
  when: forward_rules_own_shift.checks | length > 0
