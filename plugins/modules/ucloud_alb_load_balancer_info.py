#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: ucloud_alb_load_balancer_info
short_description: List UCloud's application load balancers, with their listeners and certificates
description:
  - Lists the application load balancers of a region and project, or those that a host is a target of.
seealso:
  - module: l7lb.cloud.ucloud_alb_listener
  - module: l7lb.cloud.ucloud_alb_forward_rule_info
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
extends_documentation_fragment:
  - l7lb.cloud.info
  - l7lb.cloud.info.load_balancers
  - l7lb.cloud.connection
  - l7lb.cloud.connection.ucloud
"""

EXAMPLES = r"""
- name: List every load balancer
  l7lb.cloud.ucloud_alb_load_balancer_info:
  register: everything

- name: Find those that a host is a target of
  l7lb.cloud.ucloud_alb_load_balancer_info:
    instance_id: uhost-aaaa1111
"""

RETURN = r"""
load_balancers:
  description:
    - Each with C(id), C(name), C(addresses) (the public ones first) and C(listeners).
    - A listener has C(listener_id), C(port), C(protocol), every setting of M(l7lb.cloud.ucloud_alb_listener), and C(config), which declares it again.
    - Its C(certificates) have C(id), C(names) and C(expires), and the default one is first.
    - A listener that serves nothing has the cause in C(stopped).
  returned: success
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
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.info import BalancerInfoOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module


def main() -> None:
    run_module(BalancerInfoOperation(PROVIDER))


if __name__ == "__main__":
    main()
