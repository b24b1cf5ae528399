---
- name: Run the roles with the fast start and without
  ansible.builtin.include_tasks:
    file: drain_and_export.yml
    apply:
      environment:
        L7LB_FAST_START: "{{ fast_start }}"
  loop: [true, false]
  loop_control:
    loop_var: fast_start
