---
version: 2
provider: bmlb
load_balancer: shop

listener:
  port: 443
  protocol: https
  name: web
  http2: false
  certificates:
    - {id: AbCd1234}
  client_ca: false

defaults:
  balance_mode: wrr
  session_expire: 0
  health_check: false
  health_interval: 5
  healthy_threshold: 3
  unhealthy_threshold: 5
  health_codes: [1xx, 2xx, 3xx, 4xx, 5xx]

rules:
  - domain: api.example.com
    url: /
    health_check: true
    health_path: /
    health_domain: api.example.com
    backends:
      - {ip: 10.0.1.1, port: 9000, weight: 10}
  - domain: shop.example.com
    url: /
    session_expire: 900
    backends:
      - {ip: 10.0.0.21, port: 8080, weight: 10}
      - {instance_id: cpm-web00001, port: 8080, weight: 30}
  - domain: shop.example.com
    url: /admin/
    backends:
      - {ip: 10.0.0.31, port: 8080, weight: 10}
  - domain: shop.example.com
    url: /internal/
    backends: []
