---
# The API team. It shares a listener with the shop, and tries a new release on a tenth of its requests.
provider: bmlb
load_balancer: ${balancer}
listener: 443
owns: [api.example.com]
rules:
  - { domain: api.example.com, url: /v1, pool: api_blue }
  - { domain: api.example.com, url: /v2, split: { api_blue: 90, api_green: 10 } }
