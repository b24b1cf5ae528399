---
version: 1
defaults:
  fixed_response: {}
  insert_headers: []
  remove_headers: []
  cors: {}
rules:
- domain: '*.old.example.com'
  match_mode: wildcard
  skip_when_empty: true
  fixed_response:
    status: 410
    body: Gone
  backends: []
- domain: _
  backends:
  - ip: 10.0.0.21
    port: 8080
- domain: shop.example.com
  url: ^/api
  match_mode: wildcard
  skip_when_empty: false
  insert_headers:
  - name: X-Client
    system: ClientSrcIp
  remove_headers:
  - X-Real-IP
  cors:
    allow_headers: []
    expose_headers: []
    allow_methods:
    - GET
    allow_origins:
    - '*'
    allow_credentials: true
    max_age: 60
  backends:
  - instance_id: uhost-web00001
    port: 8080
    weight: 30
