# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: pool
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
short_description: Make a pool of backends from inventory hosts
description:
  - Gives one backend for each host that a pattern matches, for the rule modules' C(pools) or C(backends).
  - A host's address is its C(l7lb_instance_id), or else its C(l7lb_ip), its C(ansible_host) or its name in the inventory.
    The last three must be IP addresses, since names are never resolved.
  - Its port is its C(l7lb_port), or else O(port). Its weight is its C(l7lb_weight), 0-100, and is left out if it has none.
  - C(l7lb_colocated) marks a colocated server of BMLB.
  - A pool that is too small would unbind hosts. So a pattern without hosts, or with a part that matches nothing, is an error,
    and so is any host that cannot be a backend. Only a group that is excluded with C(!) may be empty.
options:
  _terms:
    description: Host patterns, as in a play's C(hosts). Several count as one pattern with commas.
    type: list
    elements: str
    required: true
  port:
    description: The port of each host that has no C(l7lb_port).
    type: int
notes:
  - C(--limit), C(serial) and failed hosts do not shrink a pool.
  - Ansible runs a lookup each time that a variable which holds it is used. Save a large pool with M(ansible.builtin.set_fact).
"""

EXAMPLES = r"""
- name: Send the shop's requests to the group web, less the hosts in canary
  l7lb.cloud.bmlb_forward_rule:
    load_balancer: shop
    listener: 443
    pools:
      web: "{{ lookup('l7lb.cloud.pool', 'web:!canary', port=8080) }}"
    rules:
      - {domain: shop.example.com, url: /, pool: web}
"""

RETURN = r"""
_list:
  description:
    - The backends, each with C(instance_id) or C(ip), C(port), and C(weight) if the host has one.
    - It is the same list from C(lookup) and from C(query), also for one host.
  type: list
  elements: dict
"""

from typing import Any

from ansible.plugins.lookup import LookupBase

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_one_list, refusals_as_errors
from ansible_collections.l7lb.cloud.plugins.plugin_utils._inventory.pool import inventory_pool


class LookupModule(LookupBase):
    """Runs the lookup for Ansible."""

    def run(self, terms: list[Any], variables: Any = None, **options: Any) -> list[Any]:
        with refusals_as_errors("l7lb.cloud.pool"):
            return as_one_list(inventory_pool(terms, options, variables or {}, self._loader))
