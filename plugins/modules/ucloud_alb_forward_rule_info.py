#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: ucloud_alb_forward_rule_info
short_description: Read forwarding rules from UCloud's application load balancer
description:
  - Lists the rules of one listener, or without O(listener) of the whole load balancer, with their targets resolved to hosts and their health.
options:
  rule_id:
    description: Only the rule with this id.
    type: str
seealso:
  - module: l7lb.cloud.ucloud_alb_forward_rule
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
extends_documentation_fragment:
  - l7lb.cloud.info
  - l7lb.cloud.info.rules
  - l7lb.cloud.connection
  - l7lb.cloud.connection.listener
  - l7lb.cloud.connection.ucloud
"""

EXAMPLES = r"""
- name: Read a listener
  l7lb.cloud.ucloud_alb_forward_rule_info:
    load_balancer: shop
    listener: 443
  register: shop

- name: Read its first rule by id
  l7lb.cloud.ucloud_alb_forward_rule_info:
    load_balancer: shop
    listener: 443
    rule_id: "{{ shop.rules[0].rule_id }}"
"""

RETURN = r"""
listeners:
  description:
    - The selected listeners, each with C(load_balancer_id), C(listener_id), C(name), C(port) and C(protocol).
    - Each also has C(scheduler), C(health_check), C(sticky_sessions), and the pool as C(targets).
    - One that serves nothing has the cause in C(stopped).
    - One with drains, shifts or blocks lists them in C(holds). If several are read, each has its own RV(config).
  returned: success
  type: list
  elements: dict
rules:
  description:
    - The selected rules, each with C(listener_id), C(domain), C(url), C(rule_id), C(status), every setting, and C(backends).
    - A backend's C(health) is V(healthy), V(unhealthy), V(unknown), V(unchecked) or, on a stopped listener, V(stopped).
    - C(is_default) marks the default rule. C(conditions) and C(actions) are the service's own, known or not, with names in snake case.
    - A rule whose conditions are not understood has its id in angle brackets as its C(url).
  returned: success
  type: list
  elements: dict
config:
  description: The same rules as valid input for M(l7lb.cloud.ucloud_alb_forward_rule). RV(notes) says what it leaves out, if anything.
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

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.info import InfoOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module


def main() -> None:
    run_module(InfoOperation(PROVIDER))


if __name__ == "__main__":
    main()
