---
- name: Make a store
  ansible.builtin.tempfile:
    state: directory
  register: store

- name: Run the vendor's examples on both APIs, one with the fast start and one without
  block:
    - name: Start the sandbox
      ansible.builtin.include_role:
        name: l7lb.cloud.sandbox

    - name: Run them on one API
      ansible.builtin.include_tasks:
        file: examples.yml
        apply:
          environment:
            L7LB_FAST_START: "{{ api == 3 }}"
          module_defaults:
            group/l7lb.cloud.tencent:
              endpoint: "{{ sandbox_url }}"
              store: "{{ store.path }}"
              secret_id: sandbox-id
              secret_key: sandbox-secret
              region: ap-beijing
              load_balancer: shop
              listener: web
            group/l7lb.cloud.bmlb:
              api_version: "{{ api }}"
      loop: [2, 3]
      loop_control:
        loop_var: api
  always:
    - name: Remove the store
      ansible.builtin.file:
        path: "{{ store.path }}"
        state: absent

    - name: Stop the sandbox
      ansible.builtin.include_role:
        name: l7lb.cloud.sandbox
      vars:
        sandbox_state: stopped
