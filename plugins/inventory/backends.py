# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: backends
short_description: The hosts that are bound to load balancers' rules
description:
  - Lists each bound host once, drained ones included, in the groups C(balancer_NAME), C(listener_NAME_PORT) and C(domain_DOMAIN).
  - Sets C(ansible_host), C(l7lb_bindings), C(l7lb_drained), the variables that the P(l7lb.cloud.pool#lookup) lookup reads,
    and those that tell the drain role where the host is bound.
  - The connection's options are those of the provider's modules, and may be templates or vaulted. Keys reach neither
    the hosts' variables nor the cache, so a play needs them from the environment, a profile or C(module_defaults).
    If the file has O(role_arn), the keys of C(module_defaults) count only beside the same role.
  - The file's name ends in C(.yml) or C(.yaml). Relative paths start at its folder.
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
extends_documentation_fragment:
  - ansible.builtin.constructed
  - ansible.builtin.inventory_cache
  - l7lb.cloud.connection
  - l7lb.cloud.connection.tencent
options:
  plugin:
    description: Marks the file as one for this plugin.
    type: str
    required: true
    choices: [l7lb.cloud.backends]
  provider:
    description: The service, one of V(bmlb), V(clb) and V(ucloud_alb).
    type: str
    default: bmlb
  load_balancer:
    description: A load balancer's id or exact name, or a list of them. By default, all in the region. A drain covers only these.
    type: raw
  listener:
    description: Only the hosts on listeners with this id, port or exact name. A drain still covers their other listeners.
    type: raw
    aliases: [listener_id]
  hostname:
    description: What names a host in the inventory. One that lacks it is named by the other.
    type: str
    default: instance_id
    choices: [instance_id, ip]
  weights_file:
    description: A weights file to read besides the store. It becomes C(drain_weights_file).
    type: str
  region:
    description: The region. Otherwise from O(profile), the vendor's variables or the default profile, as in the modules.
  profile:
    description: The name of a profile of the vendor's CLI.
  api_version:
    description: On BMLB, which of its APIs to use, V(2) or V(3).
    type: int
  public_key:
    description: On UCloud, the public half of the API key.
    type: str
  private_key:
    description: On UCloud, the private half of the API key.
    type: str
  project_id:
    description: On UCloud, the project.
    type: str
"""

EXAMPLES = r"""
plugin: l7lb.cloud.backends
provider: clb
region: ap-guangzhou
load_balancer: shop
groups:
  web: "'domain_shop_example_com' in group_names"
keyed_groups:
  - key: l7lb_port | string
    prefix: port
compose:
  drain_seconds: "60"
"""

import os
from collections.abc import Callable
from typing import Any

from ansible.errors import AnsibleError, AnsibleParserError
from ansible.plugins.inventory import BaseInventoryPlugin, Cacheable, Constructable
from ansible.utils.display import Display

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError, in_task, refusal
from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_data, plain
from ansible_collections.l7lb.cloud.plugins.plugin_utils._inventory.hosts import BoundHost, bound_hosts, host_groups
from ansible_collections.l7lb.cloud.plugins.plugin_utils._inventory.source import InventorySource

Values = dict[str, Any]

# What is no part of the question to the service.
_OWN_OPTIONS = (
    *("plugin", "hostname"),
    *("strict", "compose", "groups", "keyed_groups", "use_extra_vars", "leading_separator"),
    *("cache", "cache_plugin", "cache_timeout", "cache_connection", "cache_prefix"),
)


class InventoryModule(BaseInventoryPlugin, Constructable, Cacheable):
    """Fills Ansible's inventory. What goes into it is worked out in plugin_utils/_inventory."""

    NAME = "l7lb.cloud.backends"
    # Ansible's own, which have no annotations.
    inventory: Any
    get_option: Callable[..., Any]
    _read_config_data: Callable[[str], Values]
    _set_composite_vars: Callable[..., None]
    _add_host_to_composed_groups: Callable[..., None]
    _add_host_to_keyed_groups: Callable[..., None]

    def verify_file(self, path: str) -> bool:
        readable: bool = super().verify_file(path)  # type: ignore[no-untyped-call]
        return readable and path.endswith((".yml", ".yaml"))

    def parse(self, inventory: Any, loader: Any, path: str, cache: bool = True) -> None:
        super().parse(inventory, loader, path, cache)
        self._path = path
        config = self._read_config_data(path)
        try:
            given = {str(name): self._value(name, value) for name, value in config.items() if name not in _OWN_OPTIONS}
            source = InventorySource(given, os.path.dirname(os.path.abspath(path)), _OWN_OPTIONS)
            answer = self._answer(source, cache)
            hosts = bound_hosts(answer["bindings"], set(answer["listener_ids"]), self.get_option("hostname"))
        except RefusalError as refused:
            raise AnsibleParserError(f"{path}: {in_task(refused)}") from None
        for note in answer["notes"]:
            self._warn(note)
        if not hosts:
            self._warn("no host is bound. Check provider, region and load_balancer.")
        self._populate(source, hosts)

    def _value(self, name: str, value: Any) -> Any:
        """Templated, decrypted, and without Ansible's own types."""
        try:
            self.templar.available_variables = self._vars or {}
            return plain(self.templar.template(value))
        except AnsibleError as error:
            raise refusal(name, f"cannot be worked out: {error.message}") from None

    def _answer(self, source: InventorySource, may_use_cache: bool) -> Values:
        if not self.get_option("cache"):
            return source.read()
        key = f"{self.get_cache_key(self._path)}_{source.fingerprint()}"
        answer: Values | None = self._cache.get(key) if may_use_cache else None
        if answer is None:
            answer = self._cache[key] = source.read()
        return answer

    def _populate(self, source: InventorySource, hosts: dict[str, BoundHost]) -> None:
        for name, host in hosts.items():
            self.inventory.add_host(name)
            for variable, value in (host.variables() | self._drain_variables(source, name, host)).items():
                self.inventory.set_variable(name, variable, as_data(value))
        for group, members in host_groups(hosts, self._warn).items():
            self.inventory.add_group(group)
            for name in members:
                self.inventory.add_child(group, name)
        strict = self.get_option("strict")
        for name in hosts:
            self._set_composite_vars(self.get_option("compose"), self.inventory.get_host(name).get_vars(), name, strict)
            self._add_host_to_composed_groups(self.get_option("groups"), {}, name, strict)
            self._add_host_to_keyed_groups(self.get_option("keyed_groups"), {}, name, strict)

    def _drain_variables(self, source: InventorySource, name: str, host: BoundHost) -> Values:
        """A drain that misses a binding drops requests, so where one cannot cover all, the role is left to refuse."""
        address = host.drain_address()
        variables = {"drain_provider": source.provider, "drain_connection": source.connection, **address}
        balancers = host.balancer_ids()
        earlier = self.inventory.get_host(name).vars
        covered = bool(address)
        if "l7lb_bindings" in earlier:  # another file of this plugin has listed it
            known = earlier["drain_load_balancer"]
            covered = covered and bool(known) and all(earlier.get(key) == value for key, value in variables.items())
            balancers = sorted({*balancers, *(known if isinstance(known, list) else [known])})
        if not covered:
            self._warn(f"no one drain covers all bindings of {name}, so its drain_load_balancer is empty. Drain each.")
            balancers = []
        variables["drain_load_balancer"] = balancers[0] if len(balancers) == 1 else balancers
        if source.weights_file:
            variables["drain_weights_file"] = source.weights_file
        return variables | {"drain_require_bound": True}

    def _warn(self, text: str) -> None:
        Display().warning(f"{self._path}: {text}")
