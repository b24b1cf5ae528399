---
galaxy_info:
  author: l7lb.cloud contributors
  description: Take a host out of service on a load balancer, or put it back.
  license: GPL-3.0-or-later
  min_ansible_version: "2.16"
  galaxy_tags: [cloud, loadbalancer]
dependencies: []
allow_duplicates: true
