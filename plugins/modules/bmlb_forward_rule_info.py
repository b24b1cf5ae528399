#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: bmlb_forward_rule_info
short_description: Read forwarding rules from Tencent Cloud's bare-metal load balancer
description:
  - Lists the rules of one listener, or without O(listener) of the whole load balancer, with each backend's health.
options:
  domain_id:
    description: Only the rules of the domain with this id.
    type: str
  location_id:
    description: Only the rule with this id.
    type: str
seealso:
  - module: l7lb.cloud.bmlb_forward_rule
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
extends_documentation_fragment:
  - l7lb.cloud.info
  - l7lb.cloud.info.rules
  - l7lb.cloud.connection
  - l7lb.cloud.connection.listener
  - l7lb.cloud.connection.tencent
  - l7lb.cloud.connection.bmlb
"""

EXAMPLES = r"""
- name: Read a listener
  l7lb.cloud.bmlb_forward_rule_info:
    load_balancer: shop
    listener: 443
  register: shop

- name: Copy its rules to another listener
  l7lb.cloud.bmlb_forward_rule:
    load_balancer: shop
    listener: 80
    rules: "{{ shop.config }}"
"""

RETURN = r"""
listeners:
  description:
    - The selected listeners, each with C(load_balancer_id), C(listener_id), C(name), C(port) and C(protocol).
    - One with drains, shifts or blocks lists them in C(holds). If several are read, each has its own RV(config).
  returned: success
  type: list
  elements: dict
rules:
  description:
    - The selected rules, each with C(listener_id), C(domain), C(url), C(domain_id), C(location_id), C(status), every setting, and C(backends).
    - A drained backend has its C(saved_weight).
    - A backend's C(health) is V(healthy), V(unhealthy), V(unknown) or V(unchecked).
  returned: success
  type: list
  elements: dict
config:
  description: The same rules as valid input for M(l7lb.cloud.bmlb_forward_rule). RV(notes) says what it leaves out, if anything.
  returned: when one listener is selected
  type: list
  elements: dict
notes:
  description: The task's warnings, in full.
  returned: always
  type: list
  elements: str
problems:
  description: Everything that is wrong, each with C(where), C(field) and C(message).
  returned: when the task is refused before any write
  type: list
  elements: dict
error:
  description: The cause of a failure, with C(code), C(name), C(message) and C(request_id).
  returned: on failure
  type: dict
"""

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.info import InfoOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module


def main() -> None:
    run_module(InfoOperation(PROVIDER))


if __name__ == "__main__":
    main()
