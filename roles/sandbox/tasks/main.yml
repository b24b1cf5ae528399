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

    # The next task may hide all that it says, so a mistake in the files has to show here.
    - name: Look for private keys in the starting state
      ansible.builtin.set_fact:
        sandbox_has_keys: "{{ 'PRIVATE KEY' in (sandbox_starting_state | to_json) }}"
      when: sandbox_state == 'started'

    - name: Start the sandbox
      ansible.builtin.command:
        argv: "{{ sandbox_fixed_arguments + sandbox_tls_arguments + sandbox_traffic_arguments + sandbox_option_arguments }}"
        stdin: "{{ sandbox_starting_state | to_json }}"
      delegate_to: localhost
      vars:
        ansible_python_interpreter: "{{ ansible_playbook_python }}"
      register: sandbox_start
      no_log: "{{ sandbox_has_keys | default(false) }}"
      changed_when: true
      failed_when: false
      when: sandbox_state == 'started'

    - name: Say why the sandbox did not start
      ansible.builtin.fail:
        msg: "{{ sandbox_start.stderr | default('') or sandbox_start.msg }}"
      when:
        - sandbox_state == 'started'
        - sandbox_start.rc | default(1) != 0

    - name: Remember where the sandbox runs
      ansible.builtin.set_fact:
        sandbox_url: "{{ (sandbox_start.stdout | from_json).url }}"
        sandbox_pid: "{{ (sandbox_start.stdout | from_json).pid }}"
        # While this has any, the collection refuses a task that names no endpoint.
        sandbox_running_urls: "{{ sandbox_running_urls | default([]) + [(sandbox_start.stdout | from_json).url] }}"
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

    - name: Remember that it runs no more
      ansible.builtin.set_fact:
        sandbox_running_urls: "{{ sandbox_running_urls | default([]) | reject('eq', sandbox_url) | list }}"
      when:
        - sandbox_state == 'stopped'
        - sandbox_url is defined
