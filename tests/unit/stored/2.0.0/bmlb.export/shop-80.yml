---
version: 2
provider: bmlb
load_balancer: shop

listener:
  port: 80
  protocol: http
  name: plain
