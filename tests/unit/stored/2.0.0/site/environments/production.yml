---
variables: { balancer: shop, zone: example.com }
pools:
  web: [{ instance_id: cpm-web00001, port: 8080, weight: 30 }, { ip: 10.0.0.21, port: 8080 }]
  admin: [{ ip: 10.0.0.31, port: 8080 }, { ip: 10.0.0.32, port: 8080, weight: 0 }]
  blue: [{ ip: 10.0.1.1, port: 9000 }]
  green: [{ ip: 10.0.2.1, port: 9000 }]
