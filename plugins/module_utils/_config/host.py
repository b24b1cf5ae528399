# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads what a task declares of one host, and says which rules it selects."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from .._model.dialect import Dialect
from .._model.problems import TASK, Findings
from .._model.rules import (
    CREATE_FAILED,
    Address,
    Backends,
    Key,
    Rule,
    Settings,
    is_parked,
    is_parked_domain,
    parked,
    parked_domain,
)
from .._model.settings import Setting
from .rules import HOST_SETTINGS, KEY_SETTINGS, ONE_HOST, PORT, host_of
from .values import Boolean, Choice, IpAddress, Text

PRESENT, ABSENT, DRAINED, SERVING = "present", "absent", "drained", "serving"


def host_settings(dialect: Dialect) -> tuple[Setting, ...]:
    """Return the options that name a host and the state that it is to have."""
    state = Setting("state", Choice(PRESENT, ABSENT, DRAINED, SERVING), required=True)
    where = (Setting("port", PORT), *KEY_SETTINGS, Setting("require_bound", Boolean()))
    like = Setting("like", Text(_canonical_host))
    return (state, *HOST_SETTINGS, like, *where, *dialect.backend_settings)


def _canonical_host(name: str) -> str:
    return IpAddress().parse(name) if IpAddress().accepts(name) else name


@dataclass(frozen=True)
class DeclaredHost:
    """One host, and the state that it is to have in the selected rules."""

    state: str
    # A port of 0 stands for every port.
    address: Address
    # An empty part selects every rule.
    selector: Key
    # What binding it takes, its weight among them.
    options: Settings
    # Whether the task is for one listener, and whether it is an error if the host is bound nowhere.
    names_listener: bool = False
    require_bound: bool = False
    # The id or address of the host whose rules, ports and weights this one is to have.
    like: str = ""
    # The other ids and addresses under which the same machine is bound.
    aliases: frozenset[str] = frozenset()

    def __str__(self) -> str:
        return str(self.address) if self.address.port else self.address.host

    @property
    def model(self) -> DeclaredHost:
        """The host that 'like' names, in the same selection."""
        return replace(self, address=self.address._replace(host=self.like), like="")

    def selects(self, rule: Rule) -> bool:
        """Return whether the task's domain and url take in this rule."""
        domain, url = self.selector
        if is_parked_domain(rule.key.domain):
            is_named = not domain or parked_domain(domain) == rule.key.domain
            return self.state != PRESENT and is_named and url in ("", rule.key.url)
        if rule.status == CREATE_FAILED or domain not in ("", rule.key.domain):
            return False
        if is_parked(rule.key):
            return self.state != PRESENT and (not url or rule.key == parked(Key(rule.key.domain, url)))
        return url in ("", rule.key.url)

    def with_aliases(self, every: Iterable[Backends]) -> DeclaredHost:
        """Return the host with the addresses of its id, so that a rule which binds it by address is not missed."""
        host = self.address.host
        ips = {one.ip for backends in every for address, one in backends.items() if address.host == host and one.ip}
        return replace(self, aliases=frozenset(ips))

    def among(self, backends: Backends) -> Backends:
        """Return the backends that are this host."""
        host, port, _option = self.address
        return {
            address: backend
            for address, backend in backends.items()
            if (host in (address.host, backend.ip) or address.host in self.aliases) and port in (0, address.port)
        }


def read_host(dialect: Dialect, fields: Settings, names_listener: bool, findings: Findings) -> DeclaredHost:
    """Check a task's host options against each other, and return the host.

    'fields' are the parsed host_settings. Raises if anything is wrong, here or earlier.
    """
    findings.raise_errors()
    state, named = fields.pop("state"), host_of(fields)
    selector = dialect.key(fields.pop("domain", ""), fields.pop("url", ""))
    option, name = named or ("", "")
    address, require_bound = (
        Address(name, fields.pop("port", 0), option),
        fields.pop("require_bound", state in (DRAINED, SERVING)),
    )
    like = fields.pop("like", "")
    host = DeclaredHost(state, address, selector, fields, names_listener, require_bound, like)
    if named is None:
        findings.error(TASK, (), f"the task {ONE_HOST}")
    elif fault := dialect.backend_fault(host.address, fields):
        findings.error(TASK, (), f"{host} {fault}")
    # Where a rule may have no domain, its url alone can name it.
    names_rule = selector.domain or (selector.url and not dialect.needs_both_parts)
    for needed, given in (("listener", names_listener), ("domain", names_rule), ("port", host.address.port)):
        if state == PRESENT and not like and not given:
            findings.error(TASK, needed, "is required with state: present, to say where the host is to be bound.")
    if like and state != PRESENT:
        findings.error(TASK, "like", f"has no meaning with state: {state}. Leave it out, or use state: present.")
    elif like and like == name:
        findings.error(TASK, "like", f"{like} is the task's own host. Name the host to copy.")
    if state in (ABSENT, DRAINED) and "weight" in fields:
        findings.error(TASK, "weight", f"has no meaning with state: {state}. Leave it out.")
    if state == SERVING and fields.get("weight") == 0:
        findings.error(TASK, "weight", "must be above 0 with state: serving. For weight 0, use state: drained.")
    if state in (DRAINED, SERVING) and dialect.drains_by_disabling and any(selector):
        message = f"cannot be given with state: {state}, which acts on the listener's target and so on all its rules."
        findings.error(TASK, "domain" if selector.domain else "url", message)
    findings.raise_errors()
    return host
