---
requires_ansible: ">=2.16.0"
action_groups:
  bmlb:
    - bmlb_backend
    - bmlb_forward_location
    - bmlb_forward_rule
    - bmlb_forward_rule_info
    - bmlb_listener
    - bmlb_load_balancer_info
  clb:
    - clb_backend
    - clb_forward_rule
    - clb_forward_rule_info
    - clb_listener
    - clb_load_balancer_info
  ucloud:
    - ucloud_alb_backend
    - ucloud_alb_forward_rule
    - ucloud_alb_forward_rule_info
    - ucloud_alb_listener
    - ucloud_alb_load_balancer_info
  tencent:
    - metadata:
        extend_group:
          - bmlb
          - clb
# One action plugin serves every module.
plugin_routing:
  modules:
    bmlb_backend: &shared
      action_plugin: l7lb.cloud.bmlb_forward_rule
    bmlb_forward_location: *shared
    bmlb_forward_rule: *shared
    bmlb_forward_rule_info: *shared
    bmlb_listener: *shared
    bmlb_load_balancer_info: *shared
    clb_backend: *shared
    clb_forward_rule: *shared
    clb_forward_rule_info: *shared
    clb_listener: *shared
    clb_load_balancer_info: *shared
    ucloud_alb_backend: *shared
    ucloud_alb_forward_rule: *shared
    ucloud_alb_forward_rule_info: *shared
    ucloud_alb_listener: *shared
    ucloud_alb_load_balancer_info: *shared
