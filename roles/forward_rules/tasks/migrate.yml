---
- name: Read the source, and write the converted rules, which the plan needs in check mode too
  l7lb.cloud._role_step:
    step: migrate
  check_mode: false
  register: forward_rules_info

- name: Remember the conversion
  ansible.builtin.set_fact:
    forward_rules_conversion: "{{ forward_rules_info.conversion }}"

- name: Plan against the target, and apply if that is asked and possible
  vars:
    forward_rules_own_impossible: "{{ forward_rules_conversion.findings | selectattr('verdict', 'eq', 'impossible') | list }}"
    forward_rules_own_plan_only: >-
      {{ not forward_rules_migrate_apply | bool or forward_rules_own_impossible | length > 0 or forward_rules_conversion.needs_default_domain }}
    forward_rules_own_preface: |+
      {{ forward_rules_conversion | combine({"notes": forward_rules_info.notes}, list_merge="append") | l7lb.cloud.report }}
  block:
    - name: Plan and apply
      ansible.builtin.import_tasks: apply.yml
  always:
    - name: Refuse while a rule is impossible
      ansible.builtin.fail:
        msg: >-
          {{ forward_rules_own_impossible | length }} of the rules{{ " and listeners" if "listeners" in forward_rules_conversion else "" }}
          cannot be converted, so nothing was applied.
          {{ forward_rules_result.report_file | default(forward_rules_own_report) | default("The report") }} says which, and why.
      when: forward_rules_own_impossible | length > 0

- name: Refuse to apply until the default domain is chosen
  ansible.builtin.fail:
    msg: >-
      Nothing was applied, since the target sends every host that matches no domain to its default domain.
      Set forward_rules_target_default_domain to the domain that should get them, or to default.invalid for none.
      {{ "It can be a mapping by port, and is needed for: " ~ forward_rules_conversion.ports_without_default_domain | join(", ")
      if "listeners" in forward_rules_conversion else "" }}
  when: forward_rules_migrate_apply | bool and forward_rules_conversion.needs_default_domain
