---
# Written against 2.0.0. It must pass unchanged on every later release.
- name: Use the names that 2.0.0 added
  hosts: localhost
  gather_facts: false
  vars:
    account: &account
      endpoint: "{{ sandbox_url | default('not started') }}"
      region: ap-beijing
      secret_id: sandbox-id
      secret_key: sandbox-secret
      store: "{{ folder }}/store"
    forward_rules_connection: *account
    forward_rules_src: "{{ playbook_dir }}/site"
    forward_rules_env: production
  tasks:
    - name: Work in a sandbox
      module_defaults:
        group/l7lb.cloud.tencent: { <<: *account, load_balancer: shop }
      block:
        - name: Start it
          ansible.builtin.include_role:
            name: l7lb.cloud.sandbox
          vars:
            sandbox_src: "{{ forward_rules_src }}"
            sandbox_env: production

        - name: Add a backend beside the others, and two rules that have none
          l7lb.cloud.bmlb_forward_rule:
            listener: 443
            rules:
              - { domain: api.example.com, url: /, backends: [{ ip: 10.0.1.2, port: 9000 }], purge_backends: false }
              - { domain: api.example.com, url: /debug/, closed: true }
              - { domain: api.example.com, url: /v2/ }
            allow: [unserved]
            reason: capacity
          register: added

        - name: Block a path
          ansible.builtin.include_role:
            name: l7lb.cloud.forward_rules
          vars:
            forward_rules_action: block
            forward_rules_block: shop.example.com/admin/
            forward_rules_reason: leak

        - name: List the runs
          ansible.builtin.include_role:
            name: l7lb.cloud.forward_rules
          vars:
            forward_rules_action: history

        - name: Read the results
          ansible.builtin.assert:
            that:
              - forward_rules_result.runs | map(attribute="reason") | list == ["leak", "capacity"]
              - forward_rules_result.runs[1].run_id == added.run_id
              - (added.changes | selectattr("url", "eq", "/") | first).after.backends | length == 2
      always:
        - name: Stop it
          ansible.builtin.include_role:
            name: l7lb.cloud.sandbox
          vars:
            sandbox_state: stopped
