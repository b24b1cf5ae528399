---
# CLB redirects from a rule to a rule: here, to the one with the same domain and url on port 443.
provider: clb
load_balancer: shop
listener:
  port: 80
  protocol: http
rules:
  - { domain: shop.example.com, url: /, redirect: { listener: 443 } }
