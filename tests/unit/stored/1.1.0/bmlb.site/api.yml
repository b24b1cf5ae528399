---
version: 2
provider: bmlb
load_balancer: shop
listener: 443
owns: [api.example.com]
rules:
  - { domain: api.example.com, url: /, split: { blue: 90, green: 10 } }
