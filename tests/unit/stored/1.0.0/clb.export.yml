---
version: 1
defaults:
  session_expire: 0
  health_check: true
  health_interval: 5
  healthy_threshold: 3
  unhealthy_threshold: 3
  health_codes:
  - 1xx
  - 2xx
  - 3xx
  - 4xx
  - 5xx
  health_path: /
  health_method: HEAD
  certificate_id: AbCd1234
rules:
- domain: shop.example.com
  url: /
  balance_mode: least_conn
  health_domain: shop.example.com
  health_timeout: 3
  backend_protocol: HTTPS
  default_domain: false
  http2: true
  backends:
  - instance_id: ins-web00001
    port: 8443
    weight: 30
- domain: www.example.com
  url: =/
  balance_mode: wrr
  health_domain: www.example.com
  health_timeout: 2
  backend_protocol: HTTP
  default_domain: true
  http2: false
  backends:
  - ip: 10.0.0.21
    port: 8080
    weight: 10
