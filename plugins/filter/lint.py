# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: lint
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
short_description: Find what is wrong with forwarding rules, offline
description:
  - Validates rules as if they were all new, and checks a file's C(expect).
  - A rule that takes requests from a closed rule, and does not lie wholly inside it, is an error.
  - Warns of rules that overlap, can never match or can never be reached, and of a domain that hides a wildcard's paths. These are proven.
  - Warns of regexes that backtrack without end, and of those about which nothing can be proven.
  - Of a folder or a list of files, it checks every listener, and the files against each other.
positional: provider
extends_documentation_fragment:
  - l7lb.cloud.filters
  - l7lb.cloud.filters.provider
options:
  strict:
    description: V(false) turns grammar and quota errors into warnings.
    type: bool
    default: true
  allow:
    description: The risks that are only warned of, as for the modules. Offline, these are V(exposed), V(grammar) and V(quota).
    type: list
    elements: str
    version_added: 2.0.0
  max_rules:
    description: The account's quota of rules for each CLB listener. A listener with more is then an error; otherwise one with over 50 is a warning.
    type: int
    version_added: 2.0.0
"""

EXAMPLES = r"""
- name: Fail if a rules file has an error
  ansible.builtin.assert:
    that: "'shop.yml' | l7lb.cloud.lint | selectattr('level', 'eq', 'error') | list == []"
"""

RETURN = r"""
_value:
  description: The problems, errors first. Each has C(where), C(field), C(message) and C(level), which is V(error) or V(warning).
  type: list
  elements: dict
"""

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_filter
from ansible_collections.l7lb.cloud.plugins.plugin_utils._review.lint import lint


class FilterModule:
    """Registers the filter with Ansible."""

    def filters(self) -> dict[str, object]:
        return {"lint": as_filter(lint)}
