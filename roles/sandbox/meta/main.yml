---
galaxy_info:
  author: l7lb.cloud contributors
  description: Start or stop a local stand-in for the load balancer APIs
  license: GPL-3.0-or-later
  min_ansible_version: "2.16"
  galaxy_tags: [cloud, loadbalancer, testing]
dependencies: []
allow_duplicates: true
