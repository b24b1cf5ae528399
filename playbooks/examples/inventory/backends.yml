---
# The hosts of rolling_deploy.yml, from the load balancer itself. Keys and region come from the environment or a profile.
plugin: l7lb.cloud.backends
provider: bmlb
load_balancer: shop
groups:
  web: "'domain_shop_example_com' in group_names"
