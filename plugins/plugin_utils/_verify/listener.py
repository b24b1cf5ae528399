# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds, creates and deletes the one listener that the probes work under."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import suppress

from ...module_utils._apply.adapter import Adapter
from ...module_utils._http.errors import CloudError, ErrorKind, Explanation
from ...module_utils._model.listeners import Balancer, Listener, ListenerRef, ReadOptions
from ...module_utils._model.problems import RefusalError, listing, refusal
from ...module_utils._model.rules import PARKED_ZONE, Rule, Settings
from ...module_utils._providers.bmlb.api2 import BmlbApi2Adapter
from ...module_utils._providers.provider import Provider
from ...module_utils._tasks.listener import ListenerOperation
from ...module_utils._tasks.results import Result
from ...module_utils._undo import history
from . import bmlb, clb, ucloud_alb
from .probes import ZONE, ProbeContext, Spares

_REASON = "the temporary listener of verify"
# The probes make what no task would, so raw calls remove it.
_EMPTY_LISTENER = {"bmlb": bmlb.empty_listener, "clb": clb.empty_listener, "ucloud_alb": ucloud_alb.empty_listener}
_PORTS = range(18080, 18180)


def _name_for(balancer: Balancer, port: int) -> str:
    """Derive the listener's name. Nobody picks it by chance, and a copy elsewhere does not pass for it."""
    return "l7lb-verify-" + hashlib.sha256(f"{balancer.id} {port}".encode()).hexdigest()[:8]


def _is_of_a_probe(rule: Rule) -> bool:
    if rule.key.domain == "_":
        return not any(backend.in_rotation for backend in rule.backends.values())
    return rule.key.domain.removesuffix(PARKED_ZONE).endswith(f".{ZONE}")


class TemporaryListener:
    """Manages the probes' listener. It is known by its name and content, so any machine can clear up a killed run."""

    def __init__(
        self, provider: Provider, connection: Settings, adapter: Adapter, balancer: Balancer, port: int | None
    ) -> None:
        self._provider = provider
        self._connection = connection
        self._adapter = adapter
        self._balancer = balancer
        # The options that this run last made it with.
        self._made_with: Settings | None = None
        self.is_deletable = not isinstance(adapter, BmlbApi2Adapter)
        self.wrote = False
        self.leftover = self._find()
        self.port = self._choose_port(port)
        self.name = _name_for(balancer, self.port)
        if self.leftover:
            self._require_unused(self.leftover)

    def __str__(self) -> str:
        return f"the listener '{self.name}' on port {self.port} of {self._balancer.id}"

    def ensure(self, options: Settings) -> ListenerRef:
        """Return the listener, made anew if a probe has deleted it or needs another kind."""
        if self._made_with != options or not self._find():
            self.clear()
            if not self._find():
                self._change("", name=self.name, **options)
            self._made_with = options
        ref = self._find()
        if not ref:
            raise _failure(f"creating {self}", "it was accepted, but is not listed under that name.")
        return ref

    def clear(self) -> None:
        """Delete it with all that it holds, or where the API cannot, empty it."""
        self._made_with = None
        # Taking a turn waits for a write in flight, which may be the one that creates it.
        with self._context(ListenerRef(self._balancer, "", "", self.port, "")).locked():
            ref = self._find()
        if not ref:
            return
        self._require_unused(ref)
        context, self.wrote = self._context(ref), True
        with context.locked():
            _EMPTY_LISTENER[self._adapter.dialect.name](context)
        if self.is_deletable:
            self._change(ref.id, state="absent", force=True)

    def what_is_left(self) -> str:
        """Read the balancer again, and describe what is left of the listener. Empty if nothing is."""
        try:
            ref = self._find()
        except CloudError:
            return f"perhaps {self}, with rules under {ZONE}: the load balancer could not be read"
        if not ref:
            return ""
        try:
            live = self._adapter.read([ref])[ref.key]
        except CloudError:
            return f"{self} ({ref.id}), whose rules could not be read"
        keys = [key for key in live.rules if not self._adapter.dialect.is_permanent(key)]
        backends = {address for rule in live.every_rule() for address in rule.backends} | live.targets.keys()
        parts: dict[str, Sequence[object]] = {
            "rules": keys,
            "empty domains": sorted(live.empty_domains),
            "backends": sorted(backends),
        }
        content = "; ".join(f"{kind} {listing(found, 100)}" for kind, found in parts.items() if found)
        return f"{self} ({ref.id}), with {content or 'no rules'}"

    def _context(self, ref: ListenerRef) -> ProbeContext:
        return ProbeContext(self._adapter, ref, Spares(None, ()), "")

    def _find(self) -> ListenerRef | None:
        refs = self._adapter.listeners(self._balancer)
        return next((ref for ref in refs if ref.name == _name_for(self._balancer, ref.port)), None)

    def _read_port(self, port: int) -> Listener:
        ref = ListenerRef(self._balancer, "", "", port, "http", ReadOptions(listener=True))
        return self._adapter.read([ref])[ref.key]

    def _require_unused(self, ref: ListenerRef) -> None:
        """Refuse a listener that someone has put to use."""
        live = self._read_port(ref.port)
        foreign = [str(rule.key) for rule in live.every_rule() if not _is_of_a_probe(rule)]
        foreign += [f"a redirect from {source}" for source in live.redirected_from]
        if foreign:
            raise refusal(
                "",
                f"The listener {ref} was made by verify, but has what verify did not make: {listing(foreign)}. "
                "It is left alone. Rename it to keep it, or delete it.",
            )

    def _choose_port(self, wanted: int | None) -> int:
        variable = "forward_rules_verify_port"
        if self.leftover:
            if wanted not in (None, self.leftover.port):
                raise refusal(variable, f"is {wanted}, but an earlier run left {self.leftover}. Leave it out.")
            return self.leftover.port
        ports = [wanted] if wanted else _PORTS
        for port in ports:
            live = self._read_port(port)
            if not live.exists and port not in live.other_ports:
                return port
        taken = f"port {wanted}" if wanted else f"each port from {_PORTS[0]} to {_PORTS[-1]}"
        raise refusal(variable, f"{taken} has a listener, which verify never touches. Give a free port.")

    def _change(self, listener_id: str, **options: object) -> None:
        """Create or delete the listener. The operation goes by port, so it is held to a plan for the one meant."""
        params = self._connection | {"load_balancer": self._balancer.id, "port": self.port, "reason": _REASON} | options
        what = f"{'deleting' if listener_id else 'creating'} {self}"
        plan = self._run(what, params, check_mode=True)
        if (plan["listener_id"] or "") != listener_id:
            raise _failure(what, "someone else has changed what is on that port. Run again.")
        self._run(what, params | {"expect_plan": plan["plan_id"]}, check_mode=False)

    def _run(self, what: str, params: Settings, check_mode: bool) -> Result:
        result = ListenerOperation(self._provider).run(params, check_mode)
        self.wrote |= result["changed"] and not check_mode
        if "error" in result:
            self._end_run(result.get("run_id", ""))
            raise _failure(what, result["msg"])
        return result

    def _end_run(self, run_id: str) -> None:
        """Close a failed run in the store, or the user's next task on this port would join it."""
        with suppress(RefusalError, CloudError):  # the run's own failure is the one to report
            store = self._adapter.store(self._balancer)
            history.mark_finished(store, run_id)
            store.publish()


def _failure(what: str, text: str) -> CloudError:
    return CloudError(what, Explanation(ErrorKind.UNKNOWN, text))
