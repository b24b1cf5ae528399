---
argument_specs:
  main:
    short_description: Start or stop a local stand-in for the load balancer APIs
    description:
      - Runs the sandbox on the controller, on 127.0.0.1, and sets the facts C(sandbox_url) and C(sandbox_pid).
      - The sandbox takes the key C(sandbox-id) with the secret C(sandbox-secret), in any region.
      - It starts and stops in check mode too, so that a check run has something to read.
    author: l7lb.cloud contributors
    options:
      sandbox_state:
        description:
          - V(started) starts a new sandbox.
          - V(stopped) stops the one at C(sandbox_url), and does nothing if none runs.
        type: str
        choices: [started, stopped]
        default: started
      sandbox_seed:
        description:
          - The starting state, as a mapping with C(load_balancers) and perhaps C(certificates). The role's C(services.md) gives the format.
          - When empty, there is one balancer, C(shop), with the listeners C(web) on 443 and C(plain) on 80.
        type: dict
        default: {}
      sandbox_rules:
        description:
          - Rules for the listener on 443, as a list, as the content of a rules file, or as a list of such contents.
          - Cannot be combined with O(sandbox_seed).
        type: raw
        default: []
      sandbox_src:
        description:
          - A rules file on the controller, a folder of them, or a list of either. A relative path starts where the command is run.
          - The sandbox starts with the balancers and listeners that the files name, as applying the files would leave them.
          - Cannot be combined with O(sandbox_seed) or O(sandbox_rules).
        type: raw
        default: []
        version_added: 1.1.0
      sandbox_env:
        description:
          - The name of the file in C(environments/) whose C(variables) and C(pools) count for O(sandbox_src). Required if the site has that folder.
        type: str
        default: ""
        version_added: 2.0.0
      sandbox_variables:
        description:
          - Values for C(${name}) in the files of O(sandbox_src). They beat the environment's. An unknown or empty one is an error, and C($${) escapes.
        type: dict
        default: {}
        version_added: 2.0.0
      sandbox_pools:
        description: Named lists of backends for O(sandbox_src). They beat the files' pools of the same names.
        type: dict
        default: {}
        version_added: 1.1.0
      sandbox_provider:
        description: The service of O(sandbox_rules), and of the files in O(sandbox_src) if they name none.
        type: str
        choices: [bmlb, clb, ucloud_alb]
        default: bmlb
      sandbox_options:
        description: Behaviour switches, such as C(task_seconds). The role's C(services.md) lists them.
        type: dict
        default: {}
      sandbox_certificate:
        description: Path on the controller of a PEM certificate. With it, the sandbox serves HTTPS.
        type: str
        default: ""
      sandbox_key:
        description: Path on the controller of the certificate's private key.
        type: str
        default: ""
      sandbox_traffic:
        description:
          - Also serve the listeners, with nginx from the controller's C(PATH) and local stand-ins for the backends.
          - The fact C(sandbox_listeners) then gives the C(provider), C(load_balancer), C(port) and loopback C(url) of each.
        type: bool
        default: false
        version_added: 1.1.0
      sandbox_port:
        description: The port to listen on. V(0) picks a free one.
        type: int
        default: 0
      sandbox_lifetime:
        description: Seconds after which the sandbox stops by itself. V(0) means never.
        type: int
        default: 3600
    examples: |
      - name: Start a sandbox with one rule
        ansible.builtin.include_role:
          name: l7lb.cloud.sandbox
        vars:
          sandbox_rules: [{ domain: shop.example.com, url: / }]

      - name: Stop it
        ansible.builtin.include_role:
          name: l7lb.cloud.sandbox
        vars:
          sandbox_state: stopped
