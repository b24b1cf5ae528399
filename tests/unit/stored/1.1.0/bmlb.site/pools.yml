---
version: 2
pools:
  web: [{ instance_id: cpm-web00001, port: 8080, weight: 30 }, { ip: 10.0.0.21, port: 8080 }]
  blue: [{ ip: 10.0.1.1, port: 9000 }]
  green: [{ ip: 10.0.2.1, port: 9000 }]
