---
version: 1
x-shared: &shared { ip: 10.0.0.21, port: 8080 }
defaults:
  health_check: false
rules:
  - domain: Shop.Example.com
    url: /
    sessionExpire: "900"
    balance_mode: ip_hash
    health_switch: true
    interval_time: 10
    health_num: 2
    unhealthy_threshold: 4
    http_code: 6
    http_check_path: /ping
    backends:
      - { instance_id: cpm-web00001, port: 8080, weight: 30 }
      - *shared
  - { domain: "*.example.com", url: '~* \.(png|jpg)$', backends: [*shared] }
  - { domain: old.example.com, url: /, state: absent }
expect:
  - { request: "https://img.example.com/a.PNG", domain: "*.example.com", url: '~*\.(png|jpg)$' }
