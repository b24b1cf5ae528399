# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: _sandbox_seed
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
short_description: Read a site for the sandbox role (internal)
description:
  - Only the role C(l7lb.cloud.sandbox) uses this, for C(sandbox_src). It may change in any release.
options:
  _terms:
    description: A rules file, a folder of them, or a list of either.
    type: raw
    required: true
  provider:
    description: The service of the files that name none.
    type: str
    required: true
  pools:
    description: Pools that beat the files' own.
    type: dict
    required: true
"""

EXAMPLES = r"""
- name: Use it through the role
  ansible.builtin.include_role:
    name: l7lb.cloud.sandbox
  vars:
    sandbox_src: site/
"""

RETURN = r"""
_raw:
  description: The seed.
  type: list
  elements: dict
"""

from typing import Any

from ansible.plugins.lookup import LookupBase

from ansible_collections.l7lb.cloud.plugins.plugin_utils._filters import plain
from ansible_collections.l7lb.cloud.plugins.plugin_utils._lookups import refusals_as_errors
from ansible_collections.l7lb.cloud.plugins.plugin_utils._sandbox_seed import sandbox_seed


class LookupModule(LookupBase):
    """Where Ansible finds the lookup."""

    def run(self, terms: list[Any], variables: Any = None, **options: Any) -> list[Any]:
        with refusals_as_errors("sandbox_src"):
            return [sandbox_seed(*plain(terms), **plain(options))]
