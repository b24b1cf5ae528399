---
version: 2
provider: clb
load_balancer: shop
listener: { port: 80, name: plain, protocol: http }
rules:
  - domain: shop.example.com
    url: /
    health_domain: shop.example.com
    redirect: { listener: 443, code: 301, keep_path: true }
