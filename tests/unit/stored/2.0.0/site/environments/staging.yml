---
variables: { balancer: shop-staging, zone: staging.example.com }
pools:
  web: [{ ip: 10.1.0.21, port: 8080 }]
  admin: [{ ip: 10.1.0.31, port: 8080 }]
  blue: [{ ip: 10.1.1.1, port: 9000 }]
  green: [{ ip: 10.1.2.1, port: 9000 }]
