---
balancers:
  vars:
    forward_rules_load_balancer: "{{ inventory_hostname }}"
    forward_rules_listener: 443
    forward_rules_src: shop.yml
  hosts:
    shop-north:
    shop-south:
    shop-ucloud:
      forward_rules_provider: ucloud_alb
      forward_rules_src: shop-ucloud.yml
