# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A module's options when a role calls it: the role's variables beat module_defaults, which beat the role's defaults.

Ansible merges module_defaults before it drops 'omit', so an option that a task omits loses its default. A role therefore
passes its options inside one argument, _from_role, where 'omit' erases nothing.
"""

from __future__ import annotations

from typing import Any

from ansible.errors import AnsibleActionFail

# What else in module_defaults would answer the same question as an option, and beat it or clash with it.
_RIVALS = {
    "load_balancer": ("load_balancer_id",),
    "listener": ("listener_id",),
    "instance_id": ("ip",),
    "ip": ("instance_id",),
    "profile": ("secret_id", "secret_key", "security_token", "public_key", "private_key"),
}


def merge_role_options(
    module_defaults: dict[str, Any],
    options: dict[str, Any],
    defaults: dict[str, Any] | None = None,
    needs: dict[str, str] | None = None,
) -> dict[str, Any]:
    """'needs' has the variable for each option that the call cannot do without. Null counts as not set."""
    chosen = {name: value for name, value in options.items() if value is not None}
    beaten = {rival for name in chosen for rival in _RIVALS.get(name, ())}
    kept = {name: value for name, value in module_defaults.items() if name not in beaten and value is not None}
    merged = {**(defaults or {}), **kept, **chosen}
    for name, variable in (needs or {}).items():
        if merged.keys().isdisjoint((name, *_RIVALS.get(name, ()))):
            raise AnsibleActionFail(f"Set {variable}, or give {name} in module_defaults.")
    return merged
