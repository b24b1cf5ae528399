---
requires_ansible: ">=2.16.0"
action_groups:
  bmlb:
    - bmlb_backend
    - bmlb_forward_location
    - bmlb_forward_rule
    - bmlb_forward_rule_info
  clb:
    - clb_backend
    - clb_forward_rule
    - clb_forward_rule_info
  ucloud:
    - ucloud_alb_backend
    - ucloud_alb_forward_rule
    - ucloud_alb_forward_rule_info
  tencent:
    - metadata:
        extend_group:
          - bmlb
          - clb
# The roles choose a module by a template. ansible-core 2.16 gives such a task its module_defaults only if the module names
# an action plugin, so each names the one that it would get anyway.
plugin_routing:
  modules:
    bmlb_backend: &ordinary
      action_plugin: ansible.legacy.normal
    bmlb_forward_location: *ordinary
    bmlb_forward_rule: *ordinary
    bmlb_forward_rule_info: *ordinary
    clb_backend: *ordinary
    clb_forward_rule: *ordinary
    clb_forward_rule_info: *ordinary
    ucloud_alb_backend: *ordinary
    ucloud_alb_forward_rule: *ordinary
    ucloud_alb_forward_rule_info: *ordinary
