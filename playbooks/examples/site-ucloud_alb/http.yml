---
# On UCloud ALB, a listener redirects all its requests.
provider: ucloud_alb
load_balancer: shop
listener:
  port: 80
  protocol: http
  redirect_port: 443
