---
- name: Plan, and report also if the plan is refused
  block:
    - name: Plan
      ansible.builtin.import_tasks: run.yml
      check_mode: true
      diff: true
      vars:
        forward_rules_own_step: Plan
        forward_rules_own_plan: "{{ forward_rules_expect_plan | default(omit) }}"
  always:
    - name: Report the plan
      ansible.builtin.import_tasks: report.yml

- name: Remember the plan
  ansible.builtin.set_fact:
    forward_rules_plan_id: "{{ forward_rules_result.plan_id }}"
    forward_rules_own_applies: "{{ forward_rules_result is changed and not ansible_check_mode and not forward_rules_own_plan_only | default(false) }}"

- name: Say where the plan is
  ansible.builtin.debug:
    msg: "{{ forward_rules_plan_id }} is in {{ forward_rules_own_report }}"

- name: Apply, and report also if that fails
  when: forward_rules_own_applies | bool
  block:
    - name: Apply
      ansible.builtin.import_tasks: run.yml
      diff: false
      vars:
        forward_rules_own_step: Apply exactly that plan
        forward_rules_own_plan: "{{ forward_rules_plan_id }}"
  always:
    - name: Report the outcome
      ansible.builtin.import_tasks: report.yml
