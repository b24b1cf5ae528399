---
namespace: l7lb
name: cloud
version: 2.0.0
description: Manage the layer-7 forwarding rules of cloud load balancers as code
readme: README.md
authors:
  - l7lb.cloud contributors
license:
  - GPL-3.0-or-later
repository: ""  # ansible-lint requires the key; the collection has no public address yet
tags:
  - cloud
  - networking
  - loadbalancer
  - tencentcloud
  - ucloud
  - bmlb
  - clb
  - alb
build_ignore:
  - .*
  - dist
  - Makefile
  - pyproject.toml
  - tests
  - tools
