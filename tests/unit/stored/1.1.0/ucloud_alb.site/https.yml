---
version: 2
provider: ucloud_alb
load_balancer: shop
listener: { port: 443, name: web, protocol: https, certificates: [{ id: ssl-stored01 }] }
pools:
  web: [{ instance_id: uhost-web00001, port: 8080, weight: 30 }]
rules:
  - { domain: shop.example.com, url: ^/, match_mode: wildcard, pool: web }
