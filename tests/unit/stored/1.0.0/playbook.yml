---
# Written against 1.0.0. It changes only as the changelog's upgrade steps say.
- name: Use the public names
  hosts: localhost
  gather_facts: false
  vars:
    rules:
      - { domain: a.com, url: /, backends: [{ ip: 10.0.0.1, port: 80, weight: 30 }, { ip: 10.0.0.2, port: 80 }] }
    place: &place
      endpoint: "{{ sandbox_url | default('not started') }}"
      region: ap-beijing
      load_balancer: shop
      listener: 443
  module_defaults:
    group/l7lb.cloud.tencent: { <<: *place, secret_id: sandbox-id, secret_key: sandbox-secret }
    group/l7lb.cloud.ucloud: { <<: *place, public_key: sandbox-id, private_key: sandbox-secret }
  tasks:
    - name: Work in a sandbox
      block:
        - name: Start it
          ansible.builtin.include_role:
            name: l7lb.cloud.sandbox
          vars:
            sandbox_seed: "{{ lookup('ansible.builtin.file', 'seed.json') | from_json }}"

        - name: Plan
          l7lb.cloud.bmlb_forward_rule: &declaration
            rules: "{{ rules }}"
            session_expire: 60
            purge: true
            purge_scope: domains
            max_purge: 1
            min_serving: 1
            keep_weights: true
            batch_size: 10
            strict: true
            expect: [{ request: "http://a.com/x", domain: a.com, url: / }]
          check_mode: true
          register: plan

        - name: Apply that plan
          l7lb.cloud.bmlb_forward_rule:
            <<: *declaration
            expect_plan: "{{ plan.plan_id }}"
            backup_file: "{{ folder }}/backup.json"
            log_file: "{{ folder }}/writes.log"
          register: applied

        - name: Rename a path
          l7lb.cloud.bmlb_forward_location: { domain: a.com, url: /, new_url: /app }
          register: renamed

        - name: Drain a host
          ansible.builtin.include_role:
            name: l7lb.cloud.drain
          vars:
            drain_state: drained
            drain_load_balancer: shop
            drain_ip: 10.0.0.1
            drain_seconds: 0
            drain_weights_file: "{{ folder }}/weights.json"

        - name: Restore it
          l7lb.cloud.bmlb_backend: { ip: 10.0.0.1, state: serving, wait_healthy: true, weights_file: "{{ folder }}/weights.json" }

        - name: Read BMLB
          l7lb.cloud.bmlb_forward_rule_info: { domain: a.com }
          register: bmlb

        - name: Declare the rules on CLB
          l7lb.cloud.clb_forward_rule:
            rules: "{{ (rules | l7lb.cloud.convert('bmlb', 'clb')).rules }}"
            certificate_id: AbCd1234

        - name: Unbind a host there
          l7lb.cloud.clb_backend: { ip: 10.0.0.2, state: absent }

        - name: Read CLB
          l7lb.cloud.clb_forward_rule_info: { domain: a.com }
          register: clb

        - name: Declare a rule on UCloud
          l7lb.cloud.ucloud_alb_forward_rule: { domain: a.com, url: ^/, backends: "{{ rules[0].backends }}" }
          register: created

        - name: Drain a host there
          l7lb.cloud.ucloud_alb_backend: { ip: 10.0.0.2, state: drained }
          register: drained

        - name: Read UCloud
          l7lb.cloud.ucloud_alb_forward_rule_info: { rule_id: "{{ created.rule.rule_id }}" }
          register: ucloud

        - name: Be refused
          l7lb.cloud.bmlb_forward_rule: { domain: a.com, url: /, session_expire: 1 }
          register: refused
          failed_when: false

        - name: Check a file
          ansible.builtin.include_role:
            name: l7lb.cloud.forward_rules
          vars:
            forward_rules_action: check
            forward_rules_src: "{{ applied.backup_file }}"

        - name: Read the results
          ansible.builtin.assert:
            that:
              - plan.summary == dict(created=1, updated=0, deleted=0, unchanged=0, unmanaged=2)
              - plan.changes[0].status == "planned" and applied.changes[0].status == "done"
              - applied.changes[0].action == "create" and applied.changes[0].after.session_expire == 60
              - plan.unmanaged | map(attribute="domain") | sort == ["*.example.com", "shop.example.com"]
              - plan.moves | selectattr("before") | list == []
              - renamed.rule.location_id == bmlb.rules[0].location_id
              - drain_result is changed and drained is changed
              - bmlb.config[0].backends | map(attribute="weight") | list == [30, 10]
              - bmlb.rules[0].backends[0].health == "unchecked" and bmlb.listeners[0].port == 443
              - clb.config[0].backends | map(attribute="ip") | list == ["10.0.0.1"]
              - ucloud.rules[0].url == "^/"
              - refused.problems[0].field == "session_expire"
              - forward_rules_problems == [] and rules | l7lb.cloud.lint("clb") == []
              - (rules | l7lb.cloud.route("http://a.com/x")).certain
              - (rules | l7lb.cloud.tidy).rules[0].domain == "a.com"
              - (rules | l7lb.cloud.convert("bmlb", "clb", default_domain="default.invalid")).findings[0].verdict == "same"
              - plan.plan_id in plan | l7lb.cloud.report
      always:
        - name: Stop it
          ansible.builtin.include_role:
            name: l7lb.cloud.sandbox
          vars:
            sandbox_state: stopped
