---
- name: Give the roles their connection through module_defaults
  module_defaults:
    group/l7lb.cloud.bmlb:
      endpoint: "{{ sandbox_url | default('not started') }}"
      store: "{{ folder.path | default('not made') }}/store"
      secret_id: sandbox-id
      secret_key: sandbox-secret
      region: ap-beijing
  block:
    - name: Make a folder
      ansible.builtin.tempfile:
        state: directory
      register: folder

    - name: Start the sandbox
      ansible.builtin.include_role:
        name: l7lb.cloud.sandbox
      vars:
        sandbox_rules:
          - domain: a.com
            url: /
            backends: [{ ip: 10.0.0.1, port: 80 }, { ip: 10.0.0.2, port: 80 }]

    - name: Drain a host
      ansible.builtin.include_role:
        name: l7lb.cloud.drain
      vars:
        drain_state: drained
        drain_load_balancer: shop
        drain_ip: 10.0.0.1
        drain_seconds: 0

    - name: Export the listener
      ansible.builtin.include_role:
        name: l7lb.cloud.forward_rules
      vars:
        forward_rules_action: export
        forward_rules_load_balancer: shop
        forward_rules_listener: 443
        forward_rules_src: "{{ folder.path }}/shop.yml"

    - name: Check that the export has the weight from before the drain
      ansible.builtin.assert:
        that:
          - drain_result is changed
          - ((folder.path ~ "/shop.yml") | l7lb.cloud.tidy).rules[0].backends | map(attribute="weight", default=10) | list == [10, 10]
  always:
    - name: Stop the sandbox
      ansible.builtin.include_role:
        name: l7lb.cloud.sandbox
      vars:
        sandbox_state: stopped

    - name: Remove the folder
      ansible.builtin.file:
        path: "{{ folder.path }}"
        state: absent
