---
galaxy_info:
  author: l7lb.cloud contributors
  description: Export, check, apply or compare the rules file of a listener
  license: GPL-3.0-or-later
  min_ansible_version: "2.16"
  galaxy_tags: [cloud, loadbalancer]
dependencies: []
allow_duplicates: true
