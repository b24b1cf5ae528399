# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: convert
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
short_description: Convert forwarding rules for another provider, offline
description:
  - Gives each rule a verdict with its reason. Nothing is dropped or changed silently.
  - V(same) means that it gets the same requests and keeps its settings, however it is now spelt.
    V(changed) means that it is converted or left out with a difference. V(impossible) means that it is left out and needs your attention.
  - A C(pool) or C(split) becomes the backends that it stands for, with weights that keep the shares.
positional: source, target
extends_documentation_fragment:
  - l7lb.cloud.filters
  - l7lb.cloud.filters.one_listener
options:
  source:
    description: The service whose rules they are.
    type: str
    choices: [bmlb, clb, ucloud_alb]
    required: true
  target:
    description: The service to convert them for.
    type: str
    choices: [bmlb, clb, ucloud_alb]
    required: true
  backends:
    description:
      - For each old host, its new id or address, or a mapping of backend options such as C(instance_id) and C(port).
      - An address carries over if it is not listed. An id does not, and makes its rule V(impossible).
    type: dict
  max_rules:
    description: The target's quota of rules, if it has been raised.
    type: int
  default_domain:
    description:
      - For CLB, which sends every host that matches no domain to its default domain. The source's domain that is to be the default.
        Its rules get the verdict V(changed), and rules on V(_) are left out.
      - V(default.invalid) keeps such hosts away from every site. Rules on V(_) take them, or else an added rule with no backends.
      - If it is omitted and no rule is on V(_), the first domain becomes the default. If there are several, its rules get the verdict V(changed).
    type: str
    version_added: 1.1.0
"""

EXAMPLES = r"""
- name: Convert a rule for CLB
  ansible.builtin.assert:
    that:
      - converted.findings[0].verdict == 'same'
      - converted.rules[-1].backends[0].instance_id == 'ins-bbbb2222'
  vars:
    rules:
      - domain: shop.example.com
        url: /
        backends: [{ instance_id: cpm-aaaa1111, port: 8080 }]
    converted: "{{ rules | l7lb.cloud.convert('bmlb', 'clb', backends={'cpm-aaaa1111': 'ins-bbbb2222'}, default_domain='default.invalid') }}"
"""

RETURN = r"""
_value:
  description:
    - C(rules) are the rules for the target, in the order in which to declare them.
    - C(findings) has, for each source rule, its C(domain), C(url), C(verdict), C(reason), and the rules that it C(becomes).
    - C(notes) says what differs for the whole listener. C(source) and C(target) repeat the arguments.
    - C(needs_default_domain) is true if the target needs a default among several domains, and none is chosen.
  type: dict
"""

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_filter
from ansible_collections.l7lb.cloud.plugins.plugin_utils._convert.convert import convert


class FilterModule:
    """Registers the filter with Ansible."""

    def filters(self) -> dict[str, object]:
        return {"convert": as_filter(convert)}
