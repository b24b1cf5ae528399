# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the listeners that the status action covers, and reads them. What cannot be read is noted, and the rest goes on."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...module_utils._input.site import Home, RulesFile, Site
from ...module_utils._model.listeners import Balancer, ListenerRef
from ...module_utils._model.problems import Findings, RefusalError, in_task, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._operations.operation import Result
from ...module_utils._operations.selection import declares_absent, listeners_named, select_listeners
from .._offline.rules import dialect_of
from .connection import connected, connection_in
from .context import Context, named_home
from .listeners import USUAL_PROVIDER, may_be_one, no_file_for

# In an incident, one busy balancer must not hold up the news of the others for minutes.
_WAIT_SECONDS = 30


@dataclass
class Reading:
    """One load balancer, as the info modules give it."""

    provider: str
    name: str
    id: str = ""
    addresses: list[str] = field(default_factory=list)
    # By id, each with its 'rules'. All of them, since a redirect may lead to one that the run does not cover.
    listeners: dict[str, Settings] = field(default_factory=dict)
    # By id: the listeners that the run covers, each with its files.
    covered: dict[str, list[RulesFile]] = field(default_factory=dict)
    is_read: bool = False
    # Whether it lacks the listener that the run names, and no file says that it should have it.
    is_beside_the_point: bool = False
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Reader:
    """Runs two info modules for each load balancer, however many listeners and files it has."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._provider: str = context.variables.get("provider", "")
        self.warnings: list[str] = []
        self.site = self._site() if "src" in context.variables else None

    def options(self, provider: str) -> Settings:
        return connected(self._context, provider, *self._module_and_chosen(provider))

    def _offline_options(self, provider: str) -> Settings:
        return self._context.options(*self._module_and_chosen(provider))

    def _module_and_chosen(self, provider: str) -> tuple[str, Settings]:
        """A play may have module_defaults for the info module, as for export, or for the rule module, as for apply."""
        module = f"{provider}_forward_rule_info"
        if not self._context.module_defaults(module):
            module = f"{provider}_forward_rule"
        return module, self._context.chosen("load_balancer", "listener", "pools", "weights_file", "wait_timeout")

    def _site(self) -> Site | None:
        """Files that are broken do not keep anyone from seeing a load balancer that is named."""
        sources, findings = self._context.sources(), Findings()
        try:
            site = Site.read(sources, findings)
            findings.raise_errors()
            for home, files in site.homes(Home()).items():
                dialect_of(home, files)
        except RefusalError as error:
            if "load_balancer" not in self._offline_options(self._provider or USUAL_PROVIDER):
                raise
            self.warnings.append(f"The rules files are not used: {error.problems[0]}")
            return None
        self.warnings += [in_task(problem) for problem in findings.warnings]
        return site

    def read(self) -> list[Reading]:
        readings: dict[tuple[str, str], Reading] = {}
        for wanted in self._wanted():
            homes = self.site.homes(wanted) if self.site else {}
            homes = {home: files for home, files in homes.items() if home.provider == wanted.provider}
            own: list[tuple[Reading, set[str]]] = []
            for name in self._balancer_names(wanted, homes):
                if not any(name in (reading.id, reading.name) for reading, _names in own):
                    reading = self._read_balancer(wanted.provider, name)
                    own.append((readings.setdefault((wanted.provider, reading.id or name), reading), {name}))
            for reading, names in own:
                names |= {reading.id, reading.name}
                if reading.is_read:
                    _cover(reading, wanted, {home: homes[home] for home in homes if home.load_balancer in names})
        if self.site and not readings:
            raise no_file_for(self.site, self._wanted()[0])
        # On a site of several balancers, a listener that the run names need not be on each.
        if any(reading.covered for reading in readings.values()):
            return [reading for reading in readings.values() if not reading.is_beside_the_point]
        return list(readings.values())

    def _wanted(self) -> list[Home]:
        stated = [home.provider for home in self.site.homes(Home())] if self.site else []
        providers = [self._provider] if self._provider else [one or USUAL_PROVIDER for one in stated or [""]]
        return [named_home(provider, self.options(provider)) for provider in dict.fromkeys(providers)]

    def _balancer_names(self, wanted: Home, homes: dict[Home, list[RulesFile]]) -> list[str]:
        if wanted.load_balancer:
            # Of a site on several providers, only those are asked whose files name it, if any do.
            stated = self.site.homes(Home()) if self.site and not self._provider else {}
            providers = {home.provider for home in stated if home.load_balancer == wanted.load_balancer} - {""}
            is_unstated = any(not home.load_balancer and home.provider == wanted.provider for home in stated)
            return [wanted.load_balancer] if not providers or wanted.provider in providers or is_unstated else []
        names = [home.load_balancer for home in homes if may_be_one(home, wanted)]
        if not self.site or not all(names):
            way_out = "or give forward_rules_src with files that each name theirs"
            raise refusal("", f"Set forward_rules_load_balancer, {way_out}.")
        return list(dict.fromkeys(names))

    def _read_balancer(self, provider: str, name: str) -> Reading:
        reading, given = Reading(provider, name), self.options(provider)
        options = {"wait_timeout": _WAIT_SECONDS} | connection_in(given, provider) | {"load_balancer": name}
        weights = {"weights_file": given["weights_file"]} if "weights_file" in given else {}
        info = self._context.run_module(f"{provider}_forward_rule_info", options | weights)
        if any(problem["field"] == "weights_file" for problem in info.get("problems", ())):
            reading.warnings.append(f"saved weights are not known: {_cause(info)}")
            info = self._context.run_module(f"{provider}_forward_rule_info", options)
        if info.get("failed"):
            reading.errors.append(f"cannot be read: {_cause(info)}")
            return reading
        reading.is_read = True
        for listener in info["listeners"]:
            reading.id = listener["load_balancer_id"]
            reading.listeners[listener["listener_id"]] = listener | {"rules": [], "config": {}}
        for rule in info["rules"]:
            reading.listeners[rule["listener_id"]]["rules"].append(rule)

        described = self._context.run_module(f"{provider}_load_balancer_info", options)
        if described.get("failed"):
            reading.warnings.append(f"its certificates and listener settings are not known: {_cause(described)}")
            return reading
        [balancer] = described["load_balancers"]
        reading.id, reading.name, reading.addresses = balancer["id"], balancer["name"] or name, balancer["addresses"]
        for listener in balancer["listeners"]:
            if listener["listener_id"] in reading.listeners:
                reading.listeners[listener["listener_id"]] |= listener
        return reading


def _cause(result: Result) -> str:
    return " ".join(str(result.get("msg")).split())


def _cover(reading: Reading, wanted: Home, homes: dict[Home, list[RulesFile]]) -> None:
    """Pick the listener that the run names; or else those that the files name; or else all."""
    balancer = Balancer(reading.id or reading.name, reading.name)
    refs = [
        ListenerRef(balancer, listener_id, one["name"], one["port"], one["protocol"])
        for listener_id, one in reading.listeners.items()
    ]
    deleted = {home for home, files in homes.items() if any(declares_absent(file.listener) for file in files)}
    selectors = [home.listener for home in homes if home not in deleted]
    if wanted.listener or not homes:
        selectors = [wanted.listener]
    if wanted.listener and not wanted.load_balancer and not listeners_named(refs, wanted.listener):
        reading.is_beside_the_point = all(home.listener != wanted.listener for home in homes)
    for selector in dict.fromkeys(selectors):
        try:
            selected = select_listeners(balancer, refs, selector or None)
        except RefusalError as error:
            reading.errors.append(error.problems[0].message)
            continue
        for ref in selected:
            own = [home for home in homes if ref in listeners_named(refs, home.listener)]
            files = {file.place.file: file for home in own for file in homes[home]}
            reading.covered[ref.id] = list(files.values())
