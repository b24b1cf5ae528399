---
version: 2
provider: clb
load_balancer: shop
listener: { port: 443, name: web, protocol: https, sni: false, certificates: [{ id: AbCd1234 }] }
rules:
  - domain: shop.example.com
    url: /
    health_domain: shop.example.com
    backends: [{ instance_id: ins-web00001, port: 8080, weight: 30 }]
