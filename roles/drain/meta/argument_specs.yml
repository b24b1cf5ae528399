---
argument_specs:
  main:
    short_description: Take a host out of service, or put it back
    description:
      - Drains one host and lets its connections finish, or restores its weights and waits until it is healthy.
      - The drain is kept in the store, so the host stays drained through other jobs until it is restored.
      - The calls are made from the controller. Credentials come from O(drain_connection), the environment, a profile, or C(module_defaults).
      - A variable that is set beats C(module_defaults), which beat the defaults that are stated here.
    version_added: 1.0.0
    author: l7lb.cloud contributors
    options:
      drain_state:
        description: V(drained) before a deploy, V(serving) after it.
        type: str
        required: true
        choices: [drained, serving]
      drain_provider:
        description: The load balancer's service.
        type: str
        default: bmlb
        choices: [bmlb, clb, ucloud_alb]
      drain_load_balancer:
        description: The load balancer's id or exact name, or a list of them. Required, unless C(module_defaults) gives it.
        type: raw
      drain_connection:
        description:
          - A mapping of the modules' connection options, such as C(region) and the keys, or a mapping from providers to those.
          - If it has keys, a profile or a role, none of those nor a token is taken from C(module_defaults).
        type: raw
        version_added: 1.1.0
      drain_listener:
        description: Only this listener, by id, port or exact name. By default, all. A blank one is refused.
        type: raw
      drain_instance_id:
        description: The host's id. Give this or O(drain_ip).
        type: str
      drain_ip:
        description: The host's address.
        type: str
      drain_port:
        description: Only this port of the host. By default, all.
        type: int
      drain_require_bound:
        description: Fail if the host is bound nowhere. With V(false) that is only a warning.
        type: bool
        default: true
        version_added: 1.1.0
      drain_min_serving:
        description: Refuse to leave any rule with fewer serving backends than this.
        type: int
        default: 1
      drain_allow:
        description: The risks that the run accepts, such as V(unserved). Each refusal names its word.
        type: list
        elements: str
        version_added: 2.0.0
      drain_seconds:
        description: How long to let open connections finish after the drain.
        type: int
        default: 30
      drain_wait_healthy:
        description: Whether to wait, after restoring, until the host is healthy.
        type: bool
        default: true
      drain_wait_timeout:
        description: Seconds to wait for health, a task or a busy load balancer. By default, the module's 300.
        type: float
      drain_reason:
        description: Why the host is drained. The playbooks C(status) and C(history) show it.
        type: str
        version_added: 2.0.0
      drain_weights_file:
        description: A file on the controller that keeps the weights between the drain and the restore, besides the store.
        type: path
    examples: |
      - name: Take the host out of service
        ansible.builtin.include_role:
          name: l7lb.cloud.drain
        vars:
          drain_state: drained
          drain_load_balancer: shop
          drain_instance_id: cpm-aaaa1111
          drain_seconds: 0
