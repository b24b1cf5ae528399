---
# The blog team, on another listener. Of www.example.com, it has only what is under /blog.
provider: bmlb
load_balancer: ${balancer}
listener: 80
owns:
  - blog.example.com
  - { domain: www.example.com, under: /blog }
rules:
  - { domains: [blog.example.com, www.example.com], url: /blog, pool: web }
  - { domain: blog.example.com, url: /images, pool: static }
