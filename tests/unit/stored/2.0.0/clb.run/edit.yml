---
version: 2
provider: clb
load_balancer: shop
listener: 443
rules:
  - { domain: shop.example.com, url: /, health_port: 8082 }
  - { domain: shop.example.com, url: /internal/, closed: true }
