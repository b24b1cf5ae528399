---
- name: Plan every step
  l7lb.cloud._role_step:
    step: plan_shift
  check_mode: true
  changed_when: ansible_check_mode and forward_rules_own_shift.changed
  diff: "{{ ansible_check_mode }}"
  register: forward_rules_own_shift

- name: Say where the shift starts
  ansible.builtin.debug:
    msg: "{{ forward_rules_own_shift.msg }}"

# A connection for all the checks would also reach one that is delegated to another host.
- name: Have the checks reach localhost without ssh, even if the inventory lists it
  ansible.builtin.set_fact:
    ansible_connection: local
  delegate_facts: true
  when: forward_rules_own_shift.checks | length > 0 and hostvars.localhost.ansible_connection is not defined

- name: Shift
  when: not ansible_check_mode
  block:
    - name: Take each step
      ansible.builtin.include_tasks: shift_step.yml
      loop: "{{ forward_rules_own_shift.steps }}"
      loop_control:
        loop_var: forward_rules_shift_percent
  rescue:
    - name: Return all requests
      l7lb.cloud._role_step:
        step: shift_back
        run_id: "{{ forward_rules_own_shift.run_id }}"
        cause: "{{ ansible_failed_task.name | default('') }}: {{ ansible_failed_result.msg | default('it failed.') }}"
      register: forward_rules_result

- name: Record that the shift has ended
  l7lb.cloud._role_step:
    step: end_shift
  when: not ansible_check_mode

- name: Say what is left to do
  ansible.builtin.debug:
    msg: >-
      {{ forward_rules_shift_to }} has {{ forward_rules_own_shift.steps | last }}% of the requests.
      That share stays. Say so in the rules files, or drift fails.
  when: not ansible_check_mode
