# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plans for one host across a listener's rules: bind it, unbind it, drain it, or put it back into service."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from .._input.validator import HOST_SETTINGS, KEY_SETTINGS, ONE_HOST, PORT, host_of
from .._input.values import Boolean, Choice, Setting
from .._model.dialect import Dialect
from .._model.parking import is_parked, parked
from .._model.problems import TASK, Findings, listing
from .._model.rules import CREATE_FAILED, Address, Backend, Backends, Key, Listener, Rule, Settings
from .plan import Change, Plan
from .planner import known_as, new_backend

PRESENT, ABSENT, DRAINED, SERVING = "present", "absent", "drained", "serving"

SavedWeight = Callable[[Listener, Rule, Address], "int | None"]


def host_settings(dialect: Dialect) -> tuple[Setting, ...]:
    return (
        Setting("state", Choice(PRESENT, ABSENT, DRAINED, SERVING), required=True),
        *HOST_SETTINGS,
        Setting("port", PORT),
        *KEY_SETTINGS,
        *dialect.backend_settings,
        Setting("wait_healthy", Boolean()),
    )


@dataclass(frozen=True)
class HostWish:
    state: str
    # A port of 0 stands for every port.
    address: Address
    # An empty part selects every rule.
    selector: Key
    # What binding it takes, its weight among them.
    options: Settings
    wait_healthy: bool

    @property
    def name(self) -> str:
        return str(self.address) if self.address.port else self.address.host

    def selects(self, rule: Rule) -> bool:
        domain, url = self.selector
        if rule.status == CREATE_FAILED or domain not in ("", rule.key.domain):
            return False
        if is_parked(rule.key):
            return self.state != PRESENT and (not url or rule.key == parked(Key(rule.key.domain, url)))
        return url in ("", rule.key.url)

    def among(self, backends: Backends) -> Backends:
        host, port, _option = self.address
        return {a: b for a, b in backends.items() if host in (a.host, b.ip) and port in (0, a.port)}

    def bindings(self, listener: Listener) -> Iterator[tuple[Rule, Address, Backend]]:
        for rule in filter(self.selects, listener.every_rule()):
            for address, backend in self.among(rule.backends).items():
                yield rule, address, backend


def read_wish(dialect: Dialect, fields: Settings, names_listener: bool, findings: Findings) -> HostWish:
    """'fields' are the parsed host_settings. Raises if anything is wrong, here or earlier."""
    findings.raise_errors()
    state, named = fields.pop("state"), host_of(fields)
    selector = dialect.key(fields.pop("domain", ""), fields.pop("url", ""))
    option, host = named or ("", "")
    address = Address(host, fields.pop("port", 0), option)
    wish = HostWish(state, address, selector, fields, fields.pop("wait_healthy", False))
    if named is None:
        findings.error(TASK, (), f"the task {ONE_HOST}")
    elif fault := dialect.backend_fault(address, fields):
        findings.error(TASK, (), f"{wish.name} {fault}")
    # Where a rule may have no domain, its url alone can name it.
    names_rule = selector.domain or (selector.url and not dialect.needs_both_parts)
    for name, given in (("listener", names_listener), ("domain", names_rule), ("port", address.port)):
        if state == PRESENT and not given:
            findings.error(TASK, name, "is required with state: present, to say where the host is to be bound.")
    if state in (ABSENT, DRAINED) and "weight" in fields:
        findings.error(TASK, "weight", f"has no meaning with state: {state}. Leave it out.")
    if state == SERVING and fields.get("weight") == 0:
        findings.error(TASK, "weight", "must be above 0 with state: serving. For weight 0, use state: drained.")
    if state in (DRAINED, SERVING) and dialect.pooled and any(selector):
        message = f"cannot be given with state: {state}, which acts on the listener's target and so on all its rules."
        findings.error(TASK, "domain" if selector.domain else "url", message)
    findings.raise_errors()
    return wish


def plan_host(dialect: Dialect, listener: Listener, wish: HostWish, saved: SavedWeight, findings: Findings) -> Plan:
    plan = Plan(listener, outcome=dict(listener.rules))
    unsaved: list[Key] = []
    for key, rule in sorted(listener.rules.items()):
        if not wish.selects(rule) or (wish.state == PRESENT and dialect.answers_itself(rule)):
            continue
        mine = wish.among(rule.backends)
        backends = dict(rule.backends)
        for address, backend in mine.items():
            if wish.state == ABSENT:
                del backends[address]
                continue
            weight = _weight(dialect, wish, backend, saved(listener, rule, address))
            if weight is None:
                unsaved.append(key)
            enabled = wish.state == SERVING if dialect.pooled and wish.state != PRESENT else backend.enabled
            backends[address] = backend._replace(weight=weight or 0, enabled=enabled)
        if wish.state == PRESENT and not mine:
            address = known_as(wish.address, listener.pool)
            backends[address] = new_backend(dialect, listener, address, wish.options)
        weighted = wish.among(backends) if "weight" in wish.options else {}
        backends, in_vain = dialect.weighed(listener, key, backends, weighted)
        if in_vain:
            findings.warn(TASK, "weight", f"has no effect: {in_vain}")
        if backends != rule.backends:
            plan.outcome[key] = replace(rule, backends=backends)
            plan.changes.append(Change(key, rule, plan.outcome[key], TASK))
        else:
            plan.unchanged += bool(mine)
    if unsaved:
        message = (
            f"no weight is saved for {wish.name} in {listing(dict.fromkeys(unsaved))}, and it will not be guessed. "
            "Give the weights_file that the drain used, or a weight."
        )
        findings.error(TASK, "weight", message)
    _plan_targets(plan, wish)
    return plan


def _weight(dialect: Dialect, wish: HostWish, backend: Backend, saved: int | None) -> int | None:
    if wish.state == DRAINED:
        return backend.weight if dialect.pooled else 0
    if "weight" in wish.options:
        return int(wish.options["weight"])
    return backend.weight if backend.weight or wish.state == PRESENT else saved


def _plan_targets(plan: Plan, wish: HostWish) -> None:
    for address, target in wish.among(plan.listener.pool).items():
        if wish.state == ABSENT and not any(wish.selector):
            plan.targets[address] = None
        elif wish.state in (DRAINED, SERVING) and target.enabled != (wish.state == SERVING):
            plan.targets[address] = wish.state == SERVING
