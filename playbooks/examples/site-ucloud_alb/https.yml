---
# The shop on UCloud ALB. The paths start at this file's folder.
provider: ucloud_alb
load_balancer: shop
listener:
  port: 443
  protocol: https
  certificates:
    - { cert_file: tls/fullchain.pem, key_file: tls/privkey.pem }
rules:
  - domain: static.example.com
    url: ^/assets/v2
    backends:
      - { ip: 10.0.0.21, port: 8080 }
  - domain: shop.example.com
    url: ^/
    backends:
      - { instance_id: uhost-web00001, port: 8080 }
      - { instance_id: uhost-web00002, port: 8080 }
