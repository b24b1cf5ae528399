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
