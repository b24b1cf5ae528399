---
# Not left to module_defaults, whose load balancer and listener may be the source's.
- name: Check that a target is named
  ansible.builtin.assert:
    that:
      - forward_rules_target_load_balancer | default(none) is not none
      - forward_rules_target_listener | default(none) is not none
    fail_msg: Set forward_rules_target_load_balancer and forward_rules_target_listener.
    quiet: true

- name: Read the source
  l7lb.cloud._role_step: # noqa: fqcn[canonical]
    _step: read
  register: forward_rules_info

- name: Convert
  ansible.builtin.set_fact:
    forward_rules_conversion: >-
      {{ forward_rules_info.config | l7lb.cloud.convert(forward_rules_provider | default('bmlb', true), forward_rules_target_provider,
      backends=forward_rules_target_backends, max_rules=forward_rules_target_max_rules | default(none),
      default_domain=forward_rules_target_default_domain | default(none)) }}

- name: Write the converted rules, which the plan needs in check mode too
  l7lb.cloud._role_step: # noqa: fqcn[canonical]
    _step: write
    results:
      conversion: forward_rules_conversion
  check_mode: false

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
          {{ forward_rules_own_impossible | length }} of the rules cannot be converted, so nothing was applied.
          {{ forward_rules_result.report_file | default(forward_rules_own_report) | default("The report") }} says which, and why.
      when: forward_rules_own_impossible | length > 0

- name: Refuse to apply until the default domain is chosen
  ansible.builtin.fail:
    msg: >-
      Nothing was applied, since the target sends every host that matches no domain to its default domain.
      Set forward_rules_target_default_domain to the domain that should get them, or to default.invalid for none.
  when: forward_rules_migrate_apply | bool and forward_rules_conversion.needs_default_domain
