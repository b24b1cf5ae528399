---
version: 2
provider: clb
load_balancer: shop

listener:
  port: 443
  protocol: https
  name: web
  sni: false
  certificates:
    - {id: AbCd1234}
  client_ca: false

rules:
  - domain: shop.example.com
    url: /
    balance_mode: wrr
    session_expire: 0
    health_check: true
    health_interval: 5
    healthy_threshold: 3
    unhealthy_threshold: 3
    health_codes: [1xx, 2xx, 3xx, 4xx, 5xx]
    health_path: /
    health_domain: shop.example.com
    health_method: HEAD
    health_timeout: 2
    health_type: TCP
    health_port: 8081
    health_source: vip
    backend_protocol: HTTP
    default_domain: true
    http2: false
    quic: false
    redirect: false
    backends:
      - {instance_id: ins-web00001, port: 8080, weight: 30}
