# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Rules with no listener behind them: what they would make of an empty one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from ...module_utils._config.environments import read_environment
from ...module_utils._config.pools import PoolSource, read_pools
from ...module_utils._config.rules import Validator
from ...module_utils._config.scope import Policy
from ...module_utils._config.site import ListenerSelector, RulesFile, Site
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.listeners import Balancer, Listener, ListenerRef
from ...module_utils._model.problems import TASK, Findings, Place, refusal
from ...module_utils._model.rules import Address, Backend, Key, Rule
from ...module_utils._plan.declaration import declare_files
from ...module_utils._plan.request_guards import check_requests
from ...module_utils._plan.rule_planner import plan_rules
from ...module_utils._plan.traffic import Traffic
from ...module_utils._routing.router import Router, router_for
from ...module_utils._site.resolve import group_files, provider_of
from .._registry import dialect_named

_NOWHERE = ListenerRef(Balancer("", ""), "", "", 0, "")
_SOME_BACKEND = {Address("", 0, "ip"): Backend(1)}


def load_site(
    rules: Any, pools: Any, findings: Findings, place: Place = TASK, env: Any = None, variables: Any = None
) -> Site:
    """A filter's input: a rules file, a folder, a list of either, or what one file holds. 'pools' beat the files' own."""
    are_paths = isinstance(rules, list) and any(rules) and all(isinstance(item, str) for item in rules)
    if isinstance(rules, str) or are_paths:
        site = Site.read(rules, findings, env, variables)
    else:
        site = Site([(rules, place)], findings, read_environment([], None, variables))
    site.pools |= read_pools(pools, TASK.at("pools"), findings)
    return site


def dialect_of(selector: ListenerSelector, files: list[RulesFile]) -> Dialect:
    """The dialect of one of a site's listeners."""
    return dialect_named(provider_of(selector, files))


def one_listener(
    rules: Any, wanted: ListenerSelector, pools: Any, findings: Findings, env: Any = None, variables: Any = None
) -> OfflineRules:
    """For a filter that answers for one listener. 'wanted' picks it, in the words of the files."""
    site = load_site(rules, pools, findings, TASK, env, variables)
    selector, files = one_group(site, wanted, findings)
    return OfflineRules(dialect_of(selector, files), files, site.pools, findings)


def one_group(site: Site, wanted: ListenerSelector, findings: Findings) -> tuple[ListenerSelector, list[RulesFile]]:
    """The one listener of a site that fits, with its files."""
    groups = group_files(site, wanted)
    selectors = [selector for selector in groups if selector.fits(wanted)]
    if len(selectors) != 1:
        findings.raise_errors()
        has = "; ".join(map(str, selectors or groups)) or "no rules"
        raise refusal(
            "",
            f"needs the rules of one listener, and the files have {has}. Choose with provider, load_balancer and listener.",
        )
    return selectors[0], groups[selectors[0]]


def selector_of(provider: Any = None, load_balancer: Any = None, listener: Any = None) -> ListenerSelector:
    """From a filter's options."""
    if provider is not None:
        dialect_named(provider)
    parts = {"provider": provider, "load_balancer": load_balancer, "listener": listener}
    for name, part in parts.items():
        if part is not None and not str(part).strip():
            raise refusal(name, "is empty. Give a value, or leave the option out.")
    return ListenerSelector(*("" if part is None else str(part).strip() for part in parts.values()))


class OfflineRules:
    """A filter's rules: declared, planned onto an empty listener, and ready to route."""

    def __init__(
        self, dialect: Dialect, files: Sequence[RulesFile], pools: Mapping[str, PoolSource], findings: Findings
    ) -> None:
        self.dialect = dialect
        self.files = files
        self.declaration = declare_files(Validator(dialect, findings, pools), files, {})
        self.present = [rule for rule in self.declaration.rules if rule.present]
        self.plan = plan_rules(dialect, dialect.new_listener(Listener(_NOWHERE)), self.present, Policy(), findings)

    @property
    def redirect_port(self) -> int | None:
        """The port to which the listener sends every request, so that no rule is asked."""
        listener = self.declaration.listener
        return (listener and listener.settings.get("redirect_port")) or None

    @cached_property
    def rules(self) -> list[Rule]:
        """The present rules in declared order, each with the settings that it would be created with."""
        return [self.plan.outcome[rule.key] for rule in self.present]

    @cached_property
    def closed(self) -> set[Key]:
        """The rules that refuse their requests on purpose."""
        return {rule.key for rule in self.rules if rule.key in self.plan.closed or self.dialect.is_closed(rule)}

    @cached_property
    def routed_rules(self) -> list[Rule]:
        """The rules as they take requests. One that does not state its backends may well have some."""
        pairs = zip(self.present, self.rules, strict=True)
        return [replace(rule, backends=_SOME_BACKEND) if given.backends is None else rule for given, rule in pairs]

    @cached_property
    def router(self) -> Router:
        return router_for(self.dialect, self.routed_rules)

    def check_closed_rules(self, findings: Findings) -> None:
        """Refuse the rules that cross a closed one, as a run that creates them all would."""
        if self.closed:
            plan = replace(self.plan, outcome={**self.plan.outcome, **{rule.key: rule for rule in self.routed_rules}})
            check_requests(self.dialect, plan, Traffic(self.dialect, plan), (), findings)
