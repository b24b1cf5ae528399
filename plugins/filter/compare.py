# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
from __future__ import annotations

DOCUMENTATION = r"""
name: compare
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
short_description: Prove which requests move between two sets of rules, offline
description:
  - Takes the input as a listener's rules today, and O(new) as all of its rules afterwards.
  - Gives one shortest request for every pair of rules between which requests move, as a check run does.
  - Rules that are on both sides keep the order of their creation, so declaring them in another order moves nothing.
  - It compares which rule serves a request, and not the rules' backends or settings.
  - A listener with C(redirect_port) asks no rule, so setting it takes every rule's requests.
positional: new, provider
extends_documentation_fragment:
  - l7lb.cloud.filters
  - l7lb.cloud.filters.provider
  - l7lb.cloud.filters.one_listener
options:
  new:
    description: The rules afterwards, in any form that the input takes. An empty list removes every rule.
    type: raw
    required: true
"""

EXAMPLES = r"""
- name: See what a new regex takes from the other rules
  ansible.builtin.assert:
    that:
      - review.moves_complete
      - review.moves | map(attribute='request') | list == ['http://shop.example.com/admin/settings']
  vars:
    old:
      - { domain: shop.example.com, url: /admin }
    added:
      - { domain: shop.example.com, url: "~^/[^/]+/settings$" }
    review: "{{ old | l7lb.cloud.compare(old + added, 'clb') }}"
"""

RETURN = r"""
_value:
  description: What moves.
  type: dict
  contains:
    moves:
      description:
        - Each has a C(request), the C(domain) and C(url) of its rule C(before) and C(after), and C(certain).
        - C(after) is null where no rule is left for it. Requests that had no rule before are not listed.
        - If C(certain) is false, C(reason) says why.
      type: list
      elements: dict
    closed:
      description: The C(domain) and C(url) of each rule that is closed only in the new rules. Left out if there is none.
      type: list
      elements: dict
    opened:
      description: The same for each rule that is closed only in the old rules.
      type: list
      elements: dict
    moves_complete:
      description: Whether nothing was left undecided or cut off, so that no other pair of rules exchanges a request.
      type: bool
    more_moves:
      description: Always V(false), since the filter does not cut its list off as a task does.
      type: bool
    undecided:
      description: The C(domain) and C(url) of each rule that could not be decided, with the C(reason).
      returned: when RV(_value.moves_complete) is false
      type: list
      elements: dict
"""

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_filter
from ansible_collections.l7lb.cloud.plugins.plugin_utils._review.routes import compare


class FilterModule:
    """Registers the filter with Ansible."""

    def filters(self) -> dict[str, object]:
        return {"compare": as_filter(compare)}
