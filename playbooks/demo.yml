---
- name: Try the collection against a local sandbox, with no account
  hosts: localhost
  connection: local
  gather_facts: false
  diff: true
  vars:
    ansible_python_interpreter: "{{ ansible_playbook_python }}"
    demo_has_nginx: "{{ lookup('ansible.builtin.pipe', 'command -v nginx || true') != '' }}"
    demo_rules:
      - domain: shop.example.com
        url: /
        session_expire: 900
        backends:
          - { instance_id: cpm-web00001, port: 8080, weight: 30 }
          - { instance_id: cpm-web00002, port: 8080 }
      - domain: shop.example.com
        url: /api
        backends:
          - { instance_id: cpm-api00001, port: 9000 }
  tasks:
    - name: Make a store for the demo alone
      ansible.builtin.tempfile:
        state: directory
      diff: false
      register: demo_store

    - name: Run the demo, and stop the sandbox whatever happens
      block:
        - name: Start the sandbox
          ansible.builtin.include_role:
            name: l7lb.cloud.sandbox
          vars:
            sandbox_traffic: "{{ demo_has_nginx }}"

        - name: Take the tour
          ansible.builtin.import_tasks: tasks/demo_tour.yml
          module_defaults:
            group/l7lb.cloud.bmlb:
              endpoint: "{{ sandbox_url }}"
              store: "{{ demo_store.path }}"
              secret_id: sandbox-id
              secret_key: sandbox-secret
              region: ap-beijing
              load_balancer: shop
              listener: 443
      always:
        - name: Remove the store
          ansible.builtin.file:
            path: "{{ demo_store.path }}"
            state: absent
          diff: false

        - name: Stop the sandbox
          ansible.builtin.include_role:
            name: l7lb.cloud.sandbox
          vars:
            sandbox_state: stopped
