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
    forward_rules_own_applies: "{{ (forward_rules_result is changed or 'updates_store' in forward_rules_result) and not ansible_check_mode }}"

- name: Apply exactly that plan, and save the outcome in the report
  l7lb.cloud._role_step:
    step: roll_back
    plan_id: "{{ forward_rules_plan_id }}"
    takes_back: "{{ forward_rules_result.takes_back }}"
  when: forward_rules_own_applies | bool
  diff: false
  register: forward_rules_result
