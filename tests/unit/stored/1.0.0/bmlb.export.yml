---
version: 1
defaults: {}
rules:
- domain: '*.example.com'
  url: ~*\.(png|jpg)$
  balance_mode: wrr
  session_expire: 0
  health_check: false
  health_interval: 5
  healthy_threshold: 3
  unhealthy_threshold: 5
  health_codes:
  - 1xx
  - 2xx
  - 3xx
  - 4xx
  - 5xx
  backends:
  - ip: 10.0.0.21
    port: 8080
    weight: 10
- domain: shop.example.com
  url: /
  balance_mode: ip_hash
  session_expire: 900
  health_check: true
  health_interval: 10
  healthy_threshold: 2
  unhealthy_threshold: 4
  health_codes:
  - 2xx
  - 3xx
  health_path: /ping
  health_domain: shop.example.com
  backends:
  - ip: 10.0.0.21
    port: 8080
    weight: 10
  - instance_id: cpm-web00001
    port: 8080
    weight: 30
