---
version: 2
provider: bmlb
load_balancer: shop
listener: 443
owns: [shop.example.com]
rules:
  - { domain: shop.example.com, url: /, session_expire: 60, backends: [{ ip: 10.0.0.21, port: 8080, weight: 20 }] }
  - { domain: shop.example.com, url: /new, backends: [{ ip: 10.0.0.22, port: 8080 }] }
  - { domain: shop.example.com, url: /internal/, state: absent }
