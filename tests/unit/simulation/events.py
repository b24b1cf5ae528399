# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What happens to a balancer besides the collection's tasks."""

from __future__ import annotations

from dataclasses import dataclass

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import DOMAIN, EXTRA, WEB, number_of, path_of


@dataclass(frozen=True)
class Health:
    """A host turns healthy, dead or unknown."""

    host: int
    health: str

    def start(self, world):
        world.set_health(self.host, self.health)


@dataclass(frozen=True)
class Fault:
    """The next write meets one of the sandbox's faults."""

    kind: str

    def start(self, world):
        world.sandbox.inject(self.kind, writes_only=True)


@dataclass(frozen=True)
class Console:
    """Someone edits the web listener: 'ours' or 'theirs' of a rule, a host's 'weight', 'unbind', or 'add' a rule."""

    edit: str
    path: str
    host: int
    value: int

    def start(self, world):
        world.edit_when_idle(self._change)

    def _change(self, state, spelling):
        listener = next(one for one in state["load_balancers"][0]["listeners"] if one["port"] == WEB)
        rules = {path_of(rule): rule for rule in listener["rules"] if rule.get("domain") == DOMAIN}
        rule = rules.get(self.path)
        if self.edit == "add":
            if EXTRA not in rules:
                listener["rules"].append(spelling.rule(EXTRA, {self.host: 10}))
        elif rule and self.edit in ("ours", "theirs"):
            rule.update(spelling.setting(self.edit, self.value))
        elif rule and not rule.get("fixed_response"):  # such a rule can have no backends
            rule["backends"] = [one for one in rule["backends"] if number_of(one) != self.host]
            if self.edit == "weight":
                rule["backends"].append(spelling.backend(self.host, self.value))
