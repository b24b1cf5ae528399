---
# The listener that the shop and the API share. The paths start at this file's folder.
provider: bmlb
load_balancer: ${balancer}
listener:
  port: 443
  protocol: https
  certificates:
    - { cert_file: tls/fullchain.pem, key_file: tls/privkey.pem }
