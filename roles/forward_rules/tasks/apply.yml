---
- name: Plan every listener, and save the report
  l7lb.cloud._role_step:
    step: plan
    quiet: true
    preface: "{{ forward_rules_own_preface | default('') }}"
  check_mode: true
  diff: true
  register: forward_rules_result

- name: Remember the plan
  ansible.builtin.set_fact:
    forward_rules_plan_id: "{{ forward_rules_result.plan_id }}"
    forward_rules_own_report: "{{ forward_rules_result.report_file }}"
    forward_rules_own_line: "{{ forward_rules_result.last_line }}"
    forward_rules_own_applies: >-
      {{ (forward_rules_result is changed or 'updates_store' in forward_rules_result)
         and not ansible_check_mode and not forward_rules_own_plan_only | default(false) }}

- name: Apply exactly that plan, and save the outcome in the report
  l7lb.cloud._role_step:
    step: apply
    quiet: true
    preface: "{{ forward_rules_own_preface | default('') }}"
    plan_id: "{{ forward_rules_plan_id }}"
  when: forward_rules_own_applies | bool
  diff: false
  register: forward_rules_result

- name: Say what came of it
  ansible.builtin.debug:
    msg: "{{ forward_rules_result.last_line | default(forward_rules_own_line) }}"
