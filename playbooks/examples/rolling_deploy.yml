---
# Run with: ansible-playbook -i inventory/backends.yml rolling_deploy.yml -e deploy_command=...
# That inventory asks the load balancer for the group "web". One that lists the hosts itself must give each
# its drain_load_balancer, and its drain_instance_id or drain_ip.
- name: Deploy to one host at a time, with no request dropped
  hosts: web
  serial: 1
  # A host whose deploy fails stays drained, and no further host is touched.
  any_errors_fatal: true
  gather_facts: false
  tasks:
    - name: Take the host out of service
      ansible.builtin.include_role:
        name: l7lb.cloud.drain
      vars:
        drain_state: drained

    - name: Deploy (put your own tasks here)
      ansible.builtin.command: "{{ deploy_command }}"
      changed_when: true

    - name: Put it back, and wait until it is healthy
      ansible.builtin.include_role:
        name: l7lb.cloud.drain
      vars:
        drain_state: serving
