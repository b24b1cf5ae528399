# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The action plugin of every module. Ansible wants it named after one."""

from __future__ import annotations

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.action import ModuleRunner


class ActionModule(ModuleRunner):
    """Runs a module."""
