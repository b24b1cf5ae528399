# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: _role_step
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 2.0.0
short_description: Run one step of a role (internal)
description:
  - Only the roles of this collection use this. It may change in any release.
options:
  step:
    description: The step to run. It reads the role's variables itself.
    type: str
    required: true
"""

EXAMPLES = r"""
- name: Use it through a role
  ansible.builtin.include_role:
    name: l7lb.cloud.forward_rules
  vars:
    forward_rules_action: check
    forward_rules_src: site/
"""
