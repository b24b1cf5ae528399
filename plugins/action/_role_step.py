# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The action plugin of the roles' tasks."""

from __future__ import annotations

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.action import StepRunner


class ActionModule(StepRunner):
    """Runs one step of a role."""
