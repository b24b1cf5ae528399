---
# The blog's listener. BMLB has no redirects.
provider: bmlb
load_balancer: ${balancer}
listener:
  port: 80
  protocol: http
