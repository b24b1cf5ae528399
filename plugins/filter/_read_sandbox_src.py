# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: _read_sandbox_src
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
short_description: Read a site for the sandbox role (internal)
description:
  - Only the role C(l7lb.cloud.sandbox) uses this, for C(sandbox_src). It may change in any release.
options:
  _input:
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
  env:
    description: The site's environment.
    type: str
  variables:
    description: Variables that beat the environment's.
    type: dict
"""

EXAMPLES = r"""
- name: Use it through the role
  ansible.builtin.include_role:
    name: l7lb.cloud.sandbox
  vars:
    sandbox_src: site/
"""

RETURN = r"""
_value:
  description: The seed.
  type: dict
"""

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_filter
from ansible_collections.l7lb.cloud.plugins.plugin_utils._sandbox.seed import read_sandbox_src


class FilterModule:
    """Registers the filter with Ansible."""

    def filters(self) -> dict[str, object]:
        return {"_read_sandbox_src": as_filter(read_sandbox_src)}
