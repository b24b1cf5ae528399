---
# One sandbox serves all the hosts of the play, and a check run needs it as much as a real one.
- name: Manage the sandbox on the controller # noqa: run-once[task]
  run_once: true
  check_mode: false
  become: false
  block:
    - name: Refuse two starting states
      ansible.builtin.fail:
        msg: Give only one of sandbox_seed, sandbox_rules and sandbox_src.
      when:
        - sandbox_state == 'started'
        - "[sandbox_seed, sandbox_rules, sandbox_src] | select | list | length > 1"

    - name: Start the sandbox
      ansible.builtin.command:
        argv: "{{ sandbox_fixed_arguments + sandbox_tls_arguments + sandbox_traffic_arguments + sandbox_option_arguments }}"
        stdin: >-
          {{ (lookup('l7lb.cloud._sandbox_seed', sandbox_src, provider=sandbox_provider, pools=sandbox_pools)
              if sandbox_src != [] else sandbox_seed or sandbox_seed_from_rules) | to_json }}
      delegate_to: localhost
      vars:
        ansible_python_interpreter: "{{ ansible_playbook_python }}"
      register: sandbox_start
      changed_when: true
      when: sandbox_state == 'started'

    - name: Remember where the sandbox runs
      ansible.builtin.set_fact:
        sandbox_url: "{{ (sandbox_start.stdout | from_json).url }}"
        sandbox_pid: "{{ (sandbox_start.stdout | from_json).pid }}"
        sandbox_listeners: "{{ (sandbox_start.stdout | from_json).listeners | default([]) }}"
      when: sandbox_state == 'started'

    # sandbox_url stays set: a later task must fail to connect, not fall back to the vendor's endpoint.
    - name: Stop the sandbox
      ansible.builtin.uri:
        url: "{{ sandbox_url }}/_sandbox/stop"
        method: POST
        use_proxy: false
        validate_certs: false # loopback, and nothing secret is sent
        status_code: [200, -1] # -1: nothing listens there any more
      delegate_to: localhost
      vars:
        ansible_python_interpreter: "{{ ansible_playbook_python }}"
      register: sandbox_stop
      changed_when: sandbox_stop.status == 200
      when:
        - sandbox_state == 'stopped'
        - sandbox_url is defined
