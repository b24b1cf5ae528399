---
# The blog's listener. BMLB has no redirects.
provider: bmlb
load_balancer: shop
listener:
  port: 80
  protocol: http
