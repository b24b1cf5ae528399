# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and writes CLB's redirects from one rule to another."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

from ..._apply.schedules.redirects import RedirectApi
from ..._apply.steps import Call
from ..._model.listeners import Listener
from ..._model.rules import Key, Redirect, Rule, RuleRef
from ..replies import Wire, items
from .dialect import CLB
from .wire import redirect_target

# For putting back a link whose code the service did not report: no browser remembers it.
_TEMPORARY_REDIRECT = 302


class RedirectIndex:
    """Looks up the redirects of a whole load balancer. Only a link's source says that there is one, and by id."""

    def __init__(self, listeners: Iterable[Wire]) -> None:
        self._by_id = {rule["LocationId"]: (one, rule) for one in listeners for rule in items(one, "Rules")}

    def redirect_of(self, rule: Wire) -> Redirect | None:
        """Return a rule's redirect, or None if it has none or its target is not among the balancer's rules."""
        target_id = redirect_target(rule)
        if target_id not in self._by_id:
            return None
        link, target_ids = rule["RewriteTarget"], (self._by_id[target_id][0]["ListenerId"], target_id)
        keep_path = None if link.get("TakeUrl") is None else bool(link["TakeUrl"])
        return Redirect(self._ref(target_id), int(link.get("RewriteCode") or 0) or None, keep_path, target_ids)

    def into(self, port: int) -> dict[Key, list[RuleRef]]:
        """Return the rules of other listeners that redirect to this port, by the key of their target."""
        return self._sources.get(port, {})

    @cached_property
    def _sources(self) -> dict[int, dict[Key, list[RuleRef]]]:
        sources: dict[int, dict[Key, list[RuleRef]]] = {}
        for rule_id, (listener, rule) in self._by_id.items():
            redirect = self.redirect_of(rule)
            if redirect and redirect.target.port != int(listener["Port"]):
                port, key = redirect.target
                sources.setdefault(port, {}).setdefault(key, []).append(self._ref(rule_id))
        return sources

    def _ref(self, rule_id: str) -> RuleRef:
        listener, rule = self._by_id[rule_id]
        return RuleRef(int(listener["Port"]), CLB.key(rule.get("Domain") or rule["Domains"][0], rule["Url"]))


class ClbRedirectApi(RedirectApi):
    """Builds the calls that add and remove redirects, one a call, since the vendor states no limit.

    AutoRewrite is never used: it would redirect whole domains, and make rules.
    """

    def link(self, listener: Listener, source: Rule, redirect: Redirect) -> Call:
        # The service has no stated default for the code, and takes one only with the other two.
        how = {"RewriteCode": redirect.code or _TEMPORARY_REDIRECT, "TakeUrl": redirect.keep_path is not False}
        return _rewrite_call("ManualRewrite", listener, source, redirect, how | {"SourceDomain": source.wire.domain})

    def unlink(self, listener: Listener, source: Rule, redirect: Redirect) -> Call:
        return _rewrite_call("DeleteRewrite", listener, source, redirect, {})


def _rewrite_call(action: str, listener: Listener, source: Rule, redirect: Redirect, more: Wire) -> Call:
    listener_id, rule_id = redirect.target_ids
    link = {"SourceLocationId": source.ids["location_id"], "TargetLocationId": rule_id} | more
    ends = {"SourceListenerId": listener.ref.id, "TargetListenerId": listener_id}
    return Call(action, {"LoadBalancerId": listener.ref.balancer.id, **ends, "RewriteInfos": [link]})
