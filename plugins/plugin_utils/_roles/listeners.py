# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which listeners a run of the role covers: those of the rules files, narrowed by variables and module_defaults."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

from ansible.module_utils.parsing.convert_bool import boolean

from ...module_utils._input.site import Home, RulesFile, Site
from ...module_utils._model.listeners import Balancer, ListenerRef
from ...module_utils._model.problems import Findings, Problem, RefusalError, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._operations.operation import Result
from ...module_utils._operations.selection import listeners_named, select_listeners
from .._offline.rules import dialect_of
from .connection import connection_in
from .context import Context, named_home

USUAL_PROVIDER = "bmlb"


class ModuleFailedError(Exception):
    """A module that a step needed has failed, with this result."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.get("msg"))
        self.result = result


def succeeded(result: Result) -> Result:
    if result.get("failed"):
        raise ModuleFailedError(result)
    return result


def is_strict(options: Settings) -> bool:
    """A rule module's option, which -e gives as text."""
    return bool(boolean(options.get("strict", True), strict=False))


def may_be_one(one: Home, other: Home) -> bool:
    """Whether they could mean one listener. Ids, names and ports can only be matched by the service."""
    one, other = one.filled(other), other.filled(one)
    other_port = one.listener.isdigit() and other.listener.isdigit() and one.listener != other.listener
    return one.provider == other.provider and not other_port


def no_file_for(site: Site, wanted: Home) -> RefusalError:
    problems = [
        Problem(
            file.describe(name),
            name,
            f"is '{own}', but the run is for {wanted}. Correct one, or unset forward_rules_{name}.",
        )
        for file in site.files
        for name, own, meant in zip(Home._fields, file.home, wanted, strict=True)
        if file.declares and own and meant and own != meant
    ]
    return RefusalError(*problems) if problems else refusal("forward_rules_src", "has no file with rules. Add one.")


class Listeners:
    """The listeners of a site. It asks the service only where the spelling leaves a doubt."""

    def __init__(self, context: Context, provider: str, options_for: Callable[[str], Settings]) -> None:
        """'provider' may be empty. 'options_for' gives the options of a provider's rule module."""
        self._context, self._provider, self._options_for = context, provider, options_for
        self._answers: dict[tuple[str, str, str], Result] = {}
        findings = Findings()
        self.site = Site.read(context.sources(), findings)
        findings.raise_errors()

    def covered(self) -> list[Home]:
        """Each listener once, in the order of the files."""
        providers = [self._provider] if self._provider else self._providers_of_files()
        wanted = [named_home(provider, self._options_for(provider)) for provider in providers]
        if len(wanted) == 1 and all(wanted[0]):
            return wanted  # the module picks its files, and refuses if there are none
        homes = [home for one in wanted for home in self._within(one)]
        if not homes:
            raise no_file_for(self.site, wanted[0]._replace(provider=self._provider) if wanted else Home())
        return homes

    def files_of(self, home: Home) -> list[RulesFile]:
        """The files of a listener, however they spell it."""
        files = [file for file in self.site.files if may_be_one(file.home, home)]
        return [file for file in files if self._is_within(file.home.filled(home), home)]

    def port_of(self, home: Home) -> int:
        return int(home.listener) if home.listener.isdigit() else self._listener(home).port

    def _providers_of_files(self) -> list[str]:
        homes = self.site.homes(Home())
        providers = {dialect_of(home, files).name: None for home, files in homes.items()}
        if any(home.provider for home in homes):
            for home, files in homes.items():
                _require(home, files, "provider")
        return list(providers)

    def _within(self, wanted: Home) -> list[Home]:
        homes = []
        for home, files in self.site.homes(wanted).items():
            if may_be_one(home, wanted):
                _require(home, files, "load_balancer", "listener")
                if self._is_within(home, wanted):
                    homes.append(home)
        in_doubt = {home for pair in combinations(homes, 2) if may_be_one(*pair) for home in pair}
        distinct: dict[object, Home] = {}
        for home in homes:
            distinct.setdefault(self._listener(home) if home in in_doubt else home, wanted.filled(home))
        return list(distinct.values())

    def _is_within(self, home: Home, wanted: Home) -> bool:
        if wanted.load_balancer not in ("", home.load_balancer):
            balancer_id = self._balancer_id(wanted)
            if balancer_id is None or balancer_id != self._balancer_id(home):
                return False
        if wanted.listener in ("", home.listener):
            return True
        return self._listener(home) in listeners_named(self._refs(home), wanted.listener)

    def _balancer_id(self, home: Home) -> str | None:
        """None if there is no such balancer."""
        if any(problem["field"] == "load_balancer" for problem in self._ask(home).get("problems", ())):
            return None
        if listeners := succeeded(self._ask(home))["listeners"]:
            return str(listeners[0]["load_balancer_id"])
        # Only for an empty balancer, since this module needs the permission to read its certificates.
        return str(succeeded(self._ask(home, "load_balancer_info"))["load_balancers"][0]["id"])

    def _listener(self, home: Home) -> ListenerRef:
        file = next((file for file in self.site.files if file.home.listener == home.listener), self.site.files[0])
        return select_listeners(Balancer(home.load_balancer, ""), self._refs(home), home.listener, file.place)[0]

    def _refs(self, home: Home) -> list[ListenerRef]:
        """The listeners that a balancer has, and those that the files declare on it."""
        listeners = succeeded(self._ask(home))["listeners"]
        balancer = Balancer(self._balancer_id(home) or "", "")
        refs = [
            ListenerRef(balancer, one["listener_id"], one["name"], one["port"], one["protocol"]) for one in listeners
        ]
        for file in self.site.files:
            own = file.home.filled(home)
            if not file.listener or own.provider != home.provider or int(own.listener) in {ref.port for ref in refs}:
                continue
            if self._is_within(own, home._replace(listener="")):
                refs.append(ListenerRef(balancer, "", str(file.listener.get("name") or ""), int(own.listener), ""))
        return refs

    def _ask(self, home: Home, module: str = "forward_rule_info") -> Result:
        """An info module's result for a balancer, over the connection that the rule module will have."""
        key = home.provider, home.load_balancer, module
        if key not in self._answers:
            options = connection_in(self._options_for(home.provider), home.provider)
            options["load_balancer"] = home.load_balancer
            if module == "forward_rule_info":
                # No rule is needed, so it asks for a domain that none has.
                options["domain"] = "listeners.invalid"
            self._answers[key] = self._context.run_module(f"{home.provider}_{module}", options)
        return self._answers[key]


def _require(home: Home, files: list[RulesFile], *names: str) -> None:
    """A file that does not say where it belongs would be applied to every listener."""
    problems = [
        Problem(
            file.describe(name),
            name,
            f"is not stated. Add it to the file, set forward_rules_{name}"
            + ("." if name == "provider" else ", or give it in module_defaults."),
        )
        for name in names
        for file in files
        if file.declares and not getattr(home, name)
    ]
    if problems:
        raise RefusalError(*problems)
