---
- name: Find the run, plan its way back, and save the report
  l7lb.cloud._role_step:
    step: plan_rollback
    lists: "{{ ansible_check_mode }}"
  check_mode: true
  diff: true
  register: forward_rules_result

- name: Remember the plan
  ansible.builtin.set_fact:
    forward_rules_plan_id: "{{ forward_rules_result.plan_id }}"
    forward_rules_own_applies: "{{ forward_rules_result is changed and not ansible_check_mode }}"

- name: Apply exactly that plan, and save the outcome in the report
  l7lb.cloud._role_step:
    step: roll_back
    plan_id: "{{ forward_rules_plan_id }}"
    undo_files: "{{ forward_rules_result.undo_files }}"
  when: forward_rules_own_applies | bool
  diff: false
  register: forward_rules_result
