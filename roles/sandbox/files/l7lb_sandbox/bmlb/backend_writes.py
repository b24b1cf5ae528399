# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Binding, unbinding and weighting backends, for both API versions."""

from __future__ import annotations

from collections.abc import Callable

from ..plugin import Write
from ..refusals import Refused
from ..tasks import Change
from ..wire import Fields
from . import grammar
from .lookup import Lookup, find_rule
from .model import COLOCATED, RUNNING, VM_IP, Backend, Rule


class BackendWrites(Lookup):
    """Each call is for the backends of one rule."""

    def bind(self, params: Fields) -> Write:
        rule, backends = self._target(params, params["BackendSet"])
        for backend in backends:
            if backend.key in rule.backends:
                cause = "duplicate_ip" if backend.bind_type == VM_IP else "invalid_parameter"
                raise Refused(cause, f"{backend.host}:{backend.port} is already bound")
        if len(rule.backends) + len(backends) > grammar.MAX_BACKENDS:
            raise Refused("backend_quota", f"a path takes at most {grammar.MAX_BACKENDS} backends")

        def bind(live: Rule, backend: Backend, when: float) -> None:
            backend.bound_at = when
            live.backends[backend.key] = backend

        return self._write(params, backends, bind)

    def unbind(self, params: Fields) -> Write:
        rule, backends = self._target(params, params["BackendSet"])
        _require_bound(rule, backends)
        return self._write(params, backends, lambda live, backend, when: live.backends.pop(backend.key, None))

    def set_weight(self, params: Fields) -> Write:
        rule, backends = self._target(params, [params])
        _require_bound(rule, backends)

        def set_weight(live: Rule, backend: Backend, when: float) -> None:
            if backend.key in live.backends:
                live.backends[backend.key].weight = backend.weight

        return self._write(params, backends, set_weight)

    def _target(self, params: Fields, items: list[Fields]) -> tuple[Rule, list[Backend]]:
        rule = find_rule(self.idle_listener(params), params["DomainId"], params["LocationId"], (RUNNING,))
        grammar.check_ranges(params)
        for item in items:
            grammar.check_ranges(item)
            # The vendor does not say what a colocated server's id looks like.
            if params["BindType"] != COLOCATED:
                grammar.check_host(params["BindType"], item["InstanceId"])
        backends = [
            Backend(params["BindType"], item["InstanceId"], item["Port"], item.get("Weight", 0)) for item in items
        ]
        for backend in backends:
            bound = rule.backends.get(backend.key, backend)
            if self.version == 3 and bound.bind_type != backend.bind_type:
                raise Refused("no_host", f"{backend.host} is bound with BindType {bound.bind_type}")
        if len({backend.key for backend in backends}) != len(backends):
            raise Refused("invalid_parameter", "the same host and port are given twice")
        return rule, backends

    def _write(self, params: Fields, backends: list[Backend], step: Callable[[Rule, Backend, float], object]) -> Write:
        listener = self.listener(params)

        def apply(when: float) -> None:
            # A console edit may have replaced or removed the rule since the call.
            if live := listener.rules.get(params["LocationId"]):
                for backend in backends:
                    step(live, backend, when)
                live.rendered.clear()

        if self.version == 3:
            return Write(Change(params["LoadBalancerId"], apply), lambda number: {"TaskId": f"{number}LBTASKID"})
        timing = self.options["backend_writes"]
        change = Change(params["LoadBalancerId"], apply, timing)
        return Write(change, lambda number: {"requestId": number} if timing == "task" else {})


def _require_bound(rule: Rule, backends: list[Backend]) -> None:
    for backend in backends:
        if backend.key not in rule.backends:
            cause = "no_ip" if backend.bind_type == VM_IP else "no_host"
            raise Refused(cause, f"{backend.host}:{backend.port} is not bound to {rule.id}")
