---
version: 2
provider: bmlb
load_balancer: shop
listener: { port: 443, name: web, protocol: https, certificates: [{ id: AbCd1234 }] }
owns: [shop.example.com, { domain: www.example.com, under: /shop }]
ignore: [{ domain: shop.example.com, url: /legacy }]
defaults: { pool: web }
rules:
  - { domain: shop.example.com, url: /, session_expire: 900 }
  - { domains: [shop.example.com, www.example.com], url: /shop }
expect:
  - { request: "https://www.example.com/shop/cart", domain: www.example.com, url: /shop }
