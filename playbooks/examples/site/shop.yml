---
# The shop team. It has one domain to itself.
provider: bmlb
load_balancer: ${balancer}
listener: 443
owns: [shop.example.com]
defaults:
  health_check: true
  health_path: /ping
  health_domain: shop.example.com
rules:
  - { domain: shop.example.com, url: /, pool: web, session_expire: 900 }
  - { domain: shop.example.com, url: /assets/v2, pool: static }
expect:
  - { request: "https://shop.example.com/assets/v2/app.js", domain: shop.example.com, url: /assets/v2 }
