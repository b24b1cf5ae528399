---
# A small copy of production. It must define every pool that production does.
variables:
  balancer: shop-staging
pools:
  web:
    - { ip: 10.1.0.1, port: 8080 }
  static:
    - { ip: 10.1.0.2, port: 8080 }
  api_blue:
    - { ip: 10.1.0.3, port: 9000 }
  api_green:
    - { ip: 10.1.0.4, port: 9000 }
