---
version: 2
provider: clb
load_balancer: shop
listener: 80
rules:
  - { domain: shop.example.com, url: /, redirect: { listener: 443, code: 307, keep_path: false } }
