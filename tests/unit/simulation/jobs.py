# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The tasks that operators run. To add one: subclass Job, and give it a share in histories.STEPS."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, fields

from ansible_collections.l7lb.cloud.plugins.module_utils._undo.record import by_listener
from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import (
    ABSENT,
    CLOSED,
    DOMAIN,
    EXTRA,
    WEB,
    number_of,
    path_of,
)


@dataclass(frozen=True)
class Job:
    """What all tasks have. Each default is the plainest choice, which shrinking tries to go back to."""

    controller: int = 1
    check_mode: bool = False
    wait_timeout: int = 20
    min_serving: int = 1
    # Blank text in place of the listener.
    blank: str | None = None
    # It is killed at this one of its writes: before the service has it, after that, or at its next call.
    killed: tuple[int, str] | None = None
    # With a store in git: where it runs, and the write before or after which it stands still until its lease has lapsed.
    machine: int = field(default=1, kw_only=True)
    paused: tuple[int, str] | None = field(default=None, kw_only=True)

    # The name of its class of operation, in operations.OPERATIONS.
    operation = ""

    @property
    def store(self):
        """The name of its store. Jobs with the same one must know of each other's holds and runs."""
        return f"store-{self.controller}"

    def options(self, world, run):
        """The task's own options, or None if it has nothing to work on."""
        raise NotImplementedError

    def declared(self, world):
        """For a job that declares backends: each host's weight, by port and path."""
        return {}

    def untrue(self, rules, run):
        """What in these rules contradicts the task's "ok", if anything does."""
        raise NotImplementedError

    def deletes(self, rule):
        """Whether it asks for a live rule to go."""
        return False

    def closes(self, rule):
        """Whether it declares a live rule as closed."""
        return False

    def allows(self, risk):
        return False

    def start(self, world):
        world.launch(self)

    def __str__(self):
        unusual = [one.name for one in fields(self) if getattr(self, one.name) != one.default]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in unusual)})"


@dataclass(frozen=True)
class Sync(Job):
    """Declares the web listener's rules."""

    # Each host's weight, by path.
    rules: dict = field(default_factory=dict)
    # A value for the setting 'ours' of each rule.
    ours: int | None = None
    purge: bool = False
    keep_weights: bool = False
    min_healthy: int | str | None = None
    # Whether it expects "/" to get the requests for the path that the console may add.
    expect: bool = False

    operation = "rules"

    def options(self, world, run):
        spelling = world.spelling
        setting = spelling.setting("ours", self.ours) if self.ours else {}
        options = {"rules": [spelling.rule(path, weights) | setting for path, weights in self.rules.items()]}
        if self.expect:
            options["expect"] = [{"request": f"http://{DOMAIN}{EXTRA}/page", **spelling.key("/")}]
        if self.min_healthy:
            options["min_healthy"] = self.min_healthy
        return options | {"listener": WEB, "purge": self.purge, "keep_weights": self.keep_weights}

    def declared(self, world):
        return {(WEB, path): weights for path, weights in self.rules.items()}

    def deletes(self, rule):
        return self.purge and rule.domain == DOMAIN and rule.path not in self.rules

    def untrue(self, rules, run):
        live = {(rule.port, rule.path): rule for rule in rules if rule.domain == DOMAIN}
        for place, weights in run.declared.items():
            if place not in live:
                return f"{place[1]} is missing"
            if live[place].hosts.keys() != weights.keys():
                return f"it is {live[place]}"
        return None


@dataclass(frozen=True)
class Rollback(Sync):
    """Applies the latest backup in its store."""

    def options(self, world, run):
        backup = self._backup(world)
        return backup and {"listener": WEB, "src": backup, "purge": self.purge}

    def declared(self, world):
        backup = self._backup(world)
        rules = json.loads(backup.read_text())["rules"] if backup else []
        return {
            (WEB, path_of(rule)): {number_of(one): one.get("weight", 1) for one in rule.get("backends") or ()}
            for rule in rules
            if rule.get("domain") == DOMAIN
        }

    def deletes(self, rule):
        return self.purge

    def _backup(self, world):
        return max(world.store_folder(self.store).rglob("*.backup.json"), default=None)


@dataclass(frozen=True)
class Undo(Sync):
    """Takes back the latest run on the web listener that its store has, other than a rollback."""

    force: bool = False

    def options(self, world, run):
        for records in world.recorded_runs(self.store):
            own = [one for one in records if one.port == WEB and one.get("job") != "rollback"]
            if own:
                run.edits = [edit for edit in by_listener(own)[0].rules if edit["domain"] == DOMAIN]
                run.takes_back = [world.run_named(one.get("reason")) for one in own]
                return {"listener": WEB, "src": [one.place.file for one in own], "force": self.force}
        return None

    def declared(self, world):
        """Nothing in full: which backends a rule is to have depends on what others have bound."""
        return {}

    def untrue(self, rules, run):
        live = {rule.path: rule for rule in rules if (rule.port, rule.domain) == (WEB, DOMAIN)}
        for edit in run.edits:
            rule, path = live.get(path_of(edit)), path_of(edit)
            if edit["before"] is None or rule is None:
                stays_deleted = self.force and edit["after"] is not None
                if rule or not (edit["before"] is None or stays_deleted):
                    return f"{path} is {rule or 'missing'}"
                continue
            before, after = (hosts_in(edit[side]) for side in ("before", "after"))
            if before - rule.hosts.keys() or (after - before) & rule.hosts.keys():
                return f"it is {rule}"
        return None


@dataclass(frozen=True)
class Route(Job):
    """Adds, changes, closes and deletes rules on the web listener's other domains."""

    # Each host's weight, or BARE, CLOSED or ABSENT, by domain and path.
    rules: dict = field(default_factory=dict)
    purge: bool = False
    allow: tuple = ()

    operation = "rules"

    def options(self, world, run):
        return {
            "listener": WEB,
            "rules": [world.spelling.rule(path, weights, domain) for (domain, path), weights in self.rules.items()],
            "purge": self.purge,
            "allow": list(self.allow),
        }

    def deletes(self, rule):
        if rule.place in self.rules:
            return self.rules[rule.place] == ABSENT
        return self.purge and any(place[0] == rule.domain and one != ABSENT for place, one in self.rules.items())

    def closes(self, rule):
        return self.rules.get(rule.place) == CLOSED

    def allows(self, risk):
        return risk in self.allow

    def untrue(self, rules, run):
        live = {rule.place: rule for rule in rules if rule.port == WEB}
        for place, wanted in self.rules.items():
            rule = live.get(place)
            if (rule is None) != (wanted == ABSENT):
                return f"{''.join(place)} is {rule or 'missing'}"
            if (wanted == CLOSED and rule.hosts) or (isinstance(wanted, dict) and rule.hosts.keys() != wanted.keys()):
                return f"it is {rule}"
        return None


def hosts_in(side):
    return {number_of(backend) for backend in (side or {}).get("backends", ())}


@dataclass(frozen=True)
class Drain(Job):
    """Takes a host out of service on every listener."""

    host: int = 0

    operation = "host"

    def options(self, world, run):
        return {"state": "drained", "instance_id": world.spelling.host(self.host)}

    def untrue(self, rules, run):
        return next((f"it is {rule}" for rule in rules if self.host in rule.those("in_rotation")), None)


@dataclass(frozen=True)
class Restore(Job):
    """Puts a host back. Without a weight, it gets the one that the store has."""

    host: int = 0
    weight: int | None = None

    operation = "host"

    def options(self, world, run):
        weight = {"weight": self.weight} if self.weight else {}
        return {"state": "serving", "instance_id": world.spelling.host(self.host), **weight}

    def untrue(self, rules, run):
        idle = [rule for rule in rules if self.host in rule.hosts.keys() - rule.those("in_rotation")]
        # A host that was idle before its drain stays so, and the run says so.
        said = any("before the drain" in note for note in run.result["notes"])
        return f"it is {idle[0]}" if idle and not said else None
