---
# Two regions of a Tencent account, and a UCloud account. The vault_ variables are in a file made with ansible-vault.
balancers:
  vars:
    forward_rules_load_balancer: "{{ inventory_hostname }}"
    forward_rules_listener: 443
    forward_rules_src: shop.yml
    forward_rules_connection:
      region: "{{ shop_region }}"
      secret_id: "{{ vault_tencent_id }}"
      secret_key: "{{ vault_tencent_key }}"
  hosts:
    shop-north:
      shop_region: ap-beijing
    shop-south:
      shop_region: ap-guangzhou
    shop-ucloud:
      forward_rules_provider: ucloud_alb
      forward_rules_src: shop-ucloud.yml
      forward_rules_connection:
        region: cn-bj2
        public_key: "{{ vault_ucloud_id }}"
        private_key: "{{ vault_ucloud_key }}"
