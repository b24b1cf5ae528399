---
version: 2
provider: ucloud_alb
load_balancer: shop
listener: { port: 80, name: plain, protocol: http, scheduler: WeightRoundrobin, redirect_port: 443 }
