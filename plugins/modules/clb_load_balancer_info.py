#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: clb_load_balancer_info
short_description: List load balancers, listeners and certificates on Tencent Cloud Load Balancer
description:
  - Lists the region's load balancers with their addresses, their HTTP and HTTPS listeners, and the certificates that those serve.
  - With keys that may not call C(ssl:DescribeCertificates), a certificate has only its id.
seealso:
  - module: l7lb.cloud.clb_listener
  - module: l7lb.cloud.clb_forward_rule_info
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
extends_documentation_fragment:
  - l7lb.cloud.info
  - l7lb.cloud.info.load_balancers
  - l7lb.cloud.connection
  - l7lb.cloud.connection.tencent
  - l7lb.cloud.connection.clb
"""

EXAMPLES = r"""
- name: List every load balancer of the region
  l7lb.cloud.clb_load_balancer_info:
  register: region

- name: Find those that a host is bound to
  l7lb.cloud.clb_load_balancer_info:
    instance_id: ins-aaaa1111
  register: bound
"""

RETURN = r"""
load_balancers:
  description:
    - Each with C(id), C(name), C(addresses) and C(listeners). If it has a DNS name, that is its first address, and the others may change.
    - A listener has C(listener_id), C(port), C(protocol), C(name), C(sni), C(certificates) and C(client_cas), and in C(config)
      the options that declare it again. A certificate has C(id), C(names) and C(expires).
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
  returned: when the task is refused
  type: list
  elements: dict
error:
  description: The cause of a failure, with C(code), C(name), C(message) and C(request_id).
  returned: on failure
  type: dict
"""

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.info import BalancerInfoOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module


def main() -> None:
    run_module(BalancerInfoOperation(PROVIDER))


if __name__ == "__main__":
    main()
