---
# Written against 1.1.0. It must pass unchanged on every later release.
- name: Use the names that 1.1.0 added
  hosts: localhost
  gather_facts: false
  vars:
    site: "{{ playbook_dir }}/bmlb.site"
    account: &account
      endpoint: "{{ sandbox_url | default('not started') }}"
      region: ap-beijing
      secret_id: sandbox-id
      secret_key: sandbox-secret
    rules: [{ domain: a.com, url: / }]
  tasks:
    - name: Work in a sandbox
      module_defaults:
        group/l7lb.cloud.tencent: { <<: *account, load_balancer: shop }
      block:
        - name: Start it
          ansible.builtin.include_role:
            name: l7lb.cloud.sandbox
          vars:
            sandbox_src: "{{ site }}"

        - name: Add a host to the inventory
          ansible.builtin.add_host: { name: new1, groups: new, l7lb_ip: 10.0.2.2, l7lb_port: 9000 }

        - name: Shift requests to it
          l7lb.cloud.bmlb_forward_rule:
            listener: 443
            pools:
              old: [{ ip: 10.0.1.1, port: 9000 }]
              new: "{{ lookup('l7lb.cloud.pool', 'new') }}"
            rules: [{ domain: api.example.com, url: /, pool: old }]
            shift: { from: old, to: new, percent: 50 }
            min_healthy: 50%
            undo_file: "{{ folder }}/shift.undo.json"
          register: shifted

        - name: Take that back
          l7lb.cloud.bmlb_forward_rule: { src: "{{ folder }}/shift.undo.json" }
          register: undone

        - name: Add a listener
          l7lb.cloud.bmlb_listener: { port: 8080, protocol: http }

        - name: List the listeners
          l7lb.cloud.bmlb_load_balancer_info:
          register: found

        - name: Look for drift
          ansible.builtin.include_role:
            name: l7lb.cloud.forward_rules
          vars:
            forward_rules_action: drift
            forward_rules_src: "{{ site }}"
            forward_rules_connection: *account

        - name: Read the results
          ansible.builtin.assert:
            that:
              - shifted.changes[0].after.backends | map(attribute="ip") | sort == ["10.0.1.1", "10.0.2.2"]
              - shifted.shifted | length == 1 and shifted.moves_complete
              - undone is changed and forward_rules_result is not changed
              - found.load_balancers[0].listeners | map(attribute="port") | sort == [443, 8080]
              - (rules | l7lb.cloud.compare(rules + [dict(domain="a.com", url="/x")], "clb")).moves[0].after.url == "/x"
      always:
        - name: Stop it
          ansible.builtin.include_role:
            name: l7lb.cloud.sandbox
          vars:
            sandbox_state: stopped
