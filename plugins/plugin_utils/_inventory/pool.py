# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns inventory hosts into backends. A host that is dropped would be unbound, so every doubt is an error."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ansible.errors import AnsibleError
from ansible.inventory.manager import InventoryManager, split_host_pattern
from jinja2 import UndefinedError

from ...module_utils._config.rules import PORT
from ...module_utils._config.values import Boolean, Integer, IpAddress, Record, Text
from ...module_utils._model.problems import TASK, Findings, Place, nearest, refusal, shown
from ...module_utils._model.rules import Settings
from ...module_utils._model.settings import BadValueError, Kind, Setting

_OPTIONS = Record(Setting("port", PORT))
_WEIGHT = Integer((0, 100))
# The first of these variables that a host has gives its address, under that option of a backend.
_ADDRESS_VARIABLES = {"l7lb_instance_id": "instance_id", "l7lb_ip": "ip", "ansible_host": "ip"}
_GIVE_ADDRESS = "Set l7lb_ip or l7lb_instance_id for this host."


def inventory_pool(patterns: list[Any], options: Settings, variables: Mapping[str, Any], loader: Any) -> list[Settings]:
    """Return a backend for each host that the patterns match."""
    findings = Findings()
    given, faults = _OPTIONS.read(options)
    for inner, message in faults:
        findings.error(TASK, inner, message)
    findings.raise_errors()
    if "hostvars" not in variables:
        raise refusal("", "cannot see other hosts from inside hostvars. Use its variable directly, or set_fact.")

    hostvars = variables["hostvars"]
    backends = []
    owners: dict[str, str] = {}
    for name in _hosts_matching(_parts_of(patterns), variables["groups"], loader):
        place = Place((f"host {name}",))
        host = _Host(name, hostvars[name])
        try:
            variable, option, address = host.address()
            backend = {option: address, "port": host.port(given.get("port"))}
            if (weight := host.value("l7lb_weight", _WEIGHT)) is not None:
                backend["weight"] = weight
            if host.value("l7lb_colocated", Boolean()):
                backend["colocated"] = True
        except BadValueError as bad:
            for inner, message in bad.faults:
                findings.error(place, inner, message)
            continue
        both = f"{address} with port {backend['port']}"
        if owners.setdefault(both, name) != name:
            findings.error(place, variable, f"{both} is also host {owners[both]}. Correct one, or exclude it with '!'.")
        backends.append(backend)
    findings.raise_errors()
    return backends


def _parts_of(patterns: list[Any]) -> list[str]:
    """Split the lookup's terms, each of which is text or a list of texts, into single patterns."""
    texts = [text for term in patterns for text in (term if isinstance(term, list) and term else [term])]
    parts: list[str] = []
    for text in texts or [None]:
        own = split_host_pattern(text) if isinstance(text, str) else []
        if not own or not all(part.lstrip("!&") for part in own):
            raise refusal("", f"needs a host pattern, such as 'web', and got {shown(text)}.")
        parts += own
    return parts


def _hosts_matching(parts: list[str], groups: Mapping[str, list[str]], loader: Any) -> list[str]:
    # An inventory of its own, which knows nothing of --limit.
    inventory = InventoryManager(loader, parse=False)
    for group, members in groups.items():
        inventory.add_group(group)
        for member in members:
            inventory.add_host(member, group=group)

    for part in parts:
        name = part.lstrip("!&")
        try:
            matches = (part.startswith("!") and name in groups) or inventory.get_hosts([name])
        except AnsibleError:  # a broken regex, or a subscript past the end
            matches = False
        if not matches:
            hint = " That group is empty." if name in groups else nearest(name, [*groups, *inventory.hosts])
            raise refusal("", f"{shown(name)} matches no host.{hint or ' Check the pattern, and the inventory.'}")
    hosts = [host.name for host in inventory.get_hosts(parts)]
    if not hosts:
        raise refusal("", f"{shown(','.join(parts))} leaves no host, and a pool needs one. Check the pattern.")
    return hosts


class _Host:
    """Reads one host's variables. Each fault is a BadValueError under the name of its variable."""

    def __init__(self, name: str, variables: Mapping[str, Any]) -> None:
        self._name = name
        self._variables = variables

    def address(self) -> tuple[str, str, str]:
        """Return the variable that gives the host's address, the backend's option for it, and the value."""
        for variable, option in _ADDRESS_VARIABLES.items():
            text = self.value(variable, Text())
            if text is None:
                continue
            if option == "instance_id":
                return variable, option, text
            if not IpAddress().accepts(text):
                raise _fault(variable, f"{shown(text)} is not an IP address, and is not resolved. {_GIVE_ADDRESS}")
            return variable, option, IpAddress().parse(text)
        if not IpAddress().accepts(self._name):
            raise _fault("ansible_host", f"is not set, and the host's name is not an IP address. {_GIVE_ADDRESS}")
        return "inventory_hostname", "ip", IpAddress().parse(self._name)

    def port(self, default: int | None) -> int:
        port: int | None = self.value("l7lb_port", PORT) or default
        if port is None:
            raise _fault("l7lb_port", "is not set. Set it, or give the lookup a port, as in port=8080.")
        return port

    def value(self, variable: str, kind: Kind) -> Any:
        """Read and check a variable. Returns None if it is not set, or is null."""
        if variable not in self._variables:
            return None
        try:
            value = self._variables[variable]
            # From ansible-core 2.19, an undefined reference fails when it is used. Before, it stays as it was written.
            text = str(value)
        except UndefinedError:
            raise _fault(variable, "cannot be worked out: it refers to something undefined, or fails.") from None
        except AnsibleError as error:
            raise _fault(variable, f"cannot be worked out: {error.message}") from None
        if "{{" in text or "{%" in text:
            raise _fault(variable, f"cannot be worked out: {shown(text)} refers to something undefined.")
        try:
            return None if value is None else kind.parse(value if isinstance(value, (list, Mapping, bool)) else text)
        except BadValueError as bad:
            raise BadValueError(faults=bad.under(variable)) from None


def _fault(variable: str, message: str) -> BadValueError:
    return BadValueError(faults=[((variable,), message)])
