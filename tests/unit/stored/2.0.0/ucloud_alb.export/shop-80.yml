---
version: 2
provider: ucloud_alb
load_balancer: shop

listener:
  port: 80
  protocol: http
  name: plain
  backend_protocol: HTTP
  idle_timeout: 60
  compression: false
  redirect_port: 443
  scheduler: WeightRoundrobin
  sticky_sessions: false
  health_check: true
  health_type: Port

rules:
  - domain: _
    fixed_response: {}
    insert_headers: []
    remove_headers: []
    cors: {}
    backends: []
