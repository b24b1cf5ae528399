---
- name: Try the assumptions under a throwaway listener, and clear it away
  l7lb.cloud._role_step:
    step: verify
  # The hosts of a play would each repeat it on the one load balancer.
  run_once: true # noqa: run-once[task]
  register: forward_rules_result

- name: Say what came of it
  ansible.builtin.debug:
    msg: "{{ forward_rules_result.msg.splitlines() }}"
  run_once: true # noqa: run-once[task]
