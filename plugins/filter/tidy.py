# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: tidy
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
short_description: Write forwarding rules as a short file
description:
  - Lifts the settings that most rules share into C(defaults), and spells names and values in one way. The rules mean the same as before.
  - A list of backends that several rules have becomes one of the C(pools), named after their path or domain.
  - Keeps C(provider), C(load_balancer), C(listener), C(owns), C(ignore), C(expect), the names of pools, C(split) and C(domains).
    A pool that only O(pools) defines stays a name, and is not written down.
  - Several files of one listener become one. If only some have C(owns), the others' rules are added to it one by one.
positional: provider
extends_documentation_fragment:
  - l7lb.cloud.filters
  - l7lb.cloud.filters.one_listener
options:
  provider:
    description: The service whose rules they are. By default, the one that the files name, or else the one whose settings they have.
    type: str
    choices: [bmlb, clb, ucloud_alb]
"""

EXAMPLES = r"""
- name: Save a shorter copy of a rules file
  ansible.builtin.copy:
    dest: short.yml
    content: "{{ 'shop.yml' | l7lb.cloud.tidy | to_nice_yaml(indent=2, sort_keys=false) }}"
    mode: "0644"
"""

RETURN = r"""
_value:
  description: The content of a rules file, with C(defaults) and C(rules), and each other section that is not empty.
  type: dict
"""

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_filter
from ansible_collections.l7lb.cloud.plugins.plugin_utils._export.tidy import tidy


class FilterModule:
    """Registers the filter with Ansible."""

    def filters(self) -> dict[str, object]:
        return {"tidy": as_filter(tidy)}
