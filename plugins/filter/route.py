# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: route
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
short_description: Say which rule serves a request, offline
description:
  - Picks the domain (exact, leading wildcard, trailing wildcard, regex, default) and then a path within it (C(=), C(^~), regex, plain).
  - Where the answer rests on the order of creation, on something that the vendor leaves open, or on a regex that cannot be evaluated offline,
    it says so and lists the candidates. A regex that backtracks without end is cut off.
positional: request, provider
extends_documentation_fragment:
  - l7lb.cloud.filters
  - l7lb.cloud.filters.provider
  - l7lb.cloud.filters.one_listener
options:
  request:
    description: A URL, or a list of them.
    type: raw
    required: true
"""

EXAMPLES = r"""
- name: Check which rule serves a request
  ansible.builtin.assert:
    that: (rules | l7lb.cloud.route('https://shop.example.com/assets/v2/app.js')).url == '~^/assets'
  vars:
    rules:
      - { domain: shop.example.com, url: /assets/v2 }
      - { domain: shop.example.com, url: "~^/assets" }
"""

RETURN = r"""
_value:
  description:
    - The C(domain) and C(url) of the serving rule (null if there is none), the C(reason), and C(certain).
    - If C(certain) is false, it also has C(candidates), the likeliest first.
    - If that rule redirects, it also has C(redirect), with the target's C(listener), C(domain) and C(url), and C(code) and C(keep_path).
    - If that rule is closed, it also has C(closed), which is true.
    - If the file's listener has C(redirect_port), no rule serves, and C(redirect) has only C(listener).
    - A list of requests gives a list of these.
  type: raw
"""

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_filter
from ansible_collections.l7lb.cloud.plugins.plugin_utils._review.routes import route


class FilterModule:
    """Registers the filter with Ansible."""

    def filters(self) -> dict[str, object]:
        return {"route": as_filter(route)}
