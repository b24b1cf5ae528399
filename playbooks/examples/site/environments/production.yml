---
# The real balancer and its servers. Every file of the site can name these variables and pools.
variables:
  balancer: shop
pools:
  web:
    - { instance_id: cpm-web00001, port: 8080, weight: 30 }
    - { instance_id: cpm-web00002, port: 8080 }
  static:
    - { ip: 10.0.0.21, port: 8080 }
  api_blue:
    - { ip: 10.0.1.1, port: 9000 }
    - { ip: 10.0.1.2, port: 9000 }
  api_green:
    - { ip: 10.0.2.1, port: 9000 }
