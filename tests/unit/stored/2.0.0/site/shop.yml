---
version: 2
provider: bmlb
region: ap-beijing
load_balancer: ${balancer}
listener: 443
rules:
  - { domain: "shop.${zone}", url: /, session_expire: 900, pool: web }
  - { domain: "shop.${zone}", url: /admin/, pool: admin }
  - { domain: "shop.${zone}", url: /internal/, closed: true }
  - { domain: "shop.${zone}", url: /metrics/, closed: true }
  - { domain: "api.${zone}", url: /, health_check: true, health_domain: "api.${zone}", pool: blue }
