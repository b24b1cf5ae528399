---
version: 2
provider: ucloud_alb
load_balancer: shop

listener:
  port: 443
  protocol: https
  name: web
  http2: false
  tls_policy: Default
  backend_protocol: HTTP
  idle_timeout: 120
  compression: false
  scheduler: WeightRoundrobin
  sticky_sessions: false
  health_check: true
  health_type: Port
  certificates:
    - {id: ssl-stored01}

defaults:
  fixed_response: {}
  insert_headers: []
  remove_headers: []
  cors: {}

rules:
  - domain: _
    backends: []
  - domain: shop.example.com
    url: '^/'
    match_mode: wildcard
    skip_when_empty: true
    backends:
      - {instance_id: uhost-web00001, port: 8080, weight: 30}
