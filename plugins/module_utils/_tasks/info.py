# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reports on load balancers, their listeners and their rules."""

from __future__ import annotations

from collections.abc import Sequence

from .._config.rules import HOST_SETTINGS, KEY_SETTINGS
from .._config.values import Text
from .._model.dialect import Dialect
from .._model.listeners import Balancer, Listener
from .._model.problems import TASK
from .._model.rules import Rule, Settings
from .._model.settings import Setting
from .._plan.export import backend_view, export, listener_input, rule_view
from .._plan.risks import warn_if_stopped
from .._site.clouds import read_listeners, recall_holds
from .._site.resolve import select_listeners
from .operation import WEIGHTS_FILE, Operation
from .results import Result, listener_view


class InfoOperation(Operation):
    """The job of the *_forward_rule_info modules."""

    def settings(self) -> Sequence[Setting]:
        return (*self._filters(), WEIGHTS_FILE)

    def _filters(self) -> Sequence[Setting]:
        return (*KEY_SETTINGS, *(Setting(name, Text()) for name in self.dialect.id_names))

    def _run(self, where: Settings, check_mode: bool) -> Result:
        filters = self.read(self._filters())
        weights_file = self.read_files([WEIGHTS_FILE]).get("weights_file")
        with self.connected(where) as (adapter, balancer, every_ref):
            listeners = read_listeners(adapter, select_listeners(balancer, every_ref, where.get("listener")))
        recall_holds(adapter, listeners, weights_file)
        return self.result(listeners, filters)

    def result(self, listeners: list[Listener], filters: Settings) -> Result:
        """Describe listeners, with those of their rules that pass the filters."""
        dialect, is_sole = self.dialect, len(listeners) == 1
        result: Result = {"changed": False, "listeners": [], "rules": []}
        for listener in listeners:
            warn_if_stopped(listener, self.findings)
            rules = [rule for rule in listener.every_rule() if self._fits(rule, filters)]
            rules.sort(key=lambda rule: (rule.key, dialect.rule_id(rule)))
            result["rules"] += [{"listener_id": listener.ref.id} | self._rule_view(rule) for rule in rules]
            result["listeners"].append(self._listener_view(listener))
            whole = listener.unblocked or listener
            config, notes = export(
                dialect, whole, [rule for rule in whole.every_rule() if self._fits(rule, filters)], whole.closed
            )
            holder = result if is_sole else result["listeners"][-1]
            holder["config"] = config
            for note in notes:
                self.findings.warn(TASK, (), note if is_sole else f"on port {listener.ref.port}, {note}")
        return result

    def _fits(self, rule: Rule, filters: Settings) -> bool:
        domain, url = self.dialect.key(filters.get("domain", ""), filters.get("url", ""))
        same_ids = all(filters[name] == rule.ids.get(name) for name in self.dialect.id_names if name in filters)
        return same_ids and domain in ("", rule.key.domain) and url in ("", rule.key.url)

    def _rule_view(self, rule: Rule) -> Settings:
        view = rule_view(self.dialect, rule)
        for shown, address in zip(view["backends"], sorted(rule.backends), strict=True):
            if rule.backends[address].saved_weight is not None:
                shown["saved_weight"] = rule.backends[address].saved_weight
        return view

    def _listener_view(self, listener: Listener) -> Settings:
        ref = listener.ref
        view = {"load_balancer_id": ref.balancer.id, "listener_id": ref.id, "name": ref.name, "port": ref.port}
        view |= {"protocol": ref.protocol, **listener.facts}
        if listener.stopped:
            view["stopped"] = listener.stopped
        if listener.holds:
            view["holds"] = [hold.view() for hold in listener.holds]
        if self.dialect.listeners_have_targets:
            view["targets"] = [backend_view(self.dialect, *target) for target in sorted(listener.targets.items())]
        return view


class BalancerInfoOperation(Operation):
    """The job of the *_load_balancer_info modules."""

    selector_names = ("load_balancer",)
    required = ()

    def settings(self) -> Sequence[Setting]:
        return HOST_SETTINGS

    def _run(self, where: Settings, check_mode: bool) -> Result:
        hosts = list(self.read(HOST_SETTINGS).values())
        if len(hosts) > 1:
            self.findings.error(TASK, "ip", "cannot go with instance_id. Give one of them.")
        provider, name, views = self.dialect.name, where.get("load_balancer"), []
        with self.clouds() as clouds:
            for balancer in [clouds.balancer(provider, name)] if name else clouds.balancers(provider, ""):
                adapter, refs = clouds.adapter(provider, balancer), clouds.listeners(provider, balancer)
                if not hosts or any(_has_host(listener, hosts[0]) for listener in read_listeners(adapter, refs)):
                    listeners = read_listeners(adapter, refs, with_settings=True)
                    views.append(balancer_view(self.dialect, balancer, listeners))
        return {"changed": False, "load_balancers": sorted(views, key=lambda view: (view["name"], view["id"]))}


def balancer_view(dialect: Dialect, balancer: Balancer, listeners: list[Listener]) -> Settings:
    """Describe a balancer whose listeners were read with their settings."""
    views = []
    for listener in listeners:
        view = listener_view(dialect, listener) | {"config": listener_input(dialect, listener)}
        views.append(view | {"stopped": listener.why_idle} if listener.why_idle else view)
    return {"id": balancer.id, "name": balancer.name, "addresses": list(balancer.addresses), "listeners": views}


def _has_host(listener: Listener, host: str) -> bool:
    every = [listener.targets, *(rule.backends for rule in listener.every_rule())]
    return any(host in (address.host, backend.ip) for backends in every for address, backend in backends.items())
