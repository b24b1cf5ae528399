# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Making, removing and listing the redirects from one rule to another."""

from __future__ import annotations

from ..plugin import Write
from ..refusals import Refused
from ..tencent.calls import refuse_repeats
from ..wire import Fields
from . import views
from .lookup import Lookup, find_rule
from .model import Link, Listener, Rule
from .rule_format import REDIRECT_CODES


class Redirects(Lookup):
    """There is no call that changes a redirect."""

    def create(self, params: Fields) -> Write:
        balancer, links = self.balancer(params), []
        for item, source, target in self._pairs(params):
            if "RewriteCode" in item and not item.keys() >= {"TakeUrl", "SourceDomain"}:
                raise Refused("missing_parameter", "RewriteCode needs TakeUrl and SourceDomain")
            if "RewriteCode" in item and item["RewriteCode"] not in REDIRECT_CODES:
                raise Refused("bad_value", "RewriteCode must be 301, 302 or 307")
            if item.get("SourceDomain", source.domain) not in source.names:
                raise Refused("invalid_parameter", f"SourceDomain is not the domain of {source.id}")
            if balancer.redirect_of(source):
                raise Refused("redirect_exists", f"{source.id} redirects already")
            if source is target or balancer.redirect_of(target):
                raise Refused("invalid_parameter", f"{target.id} would be both a target and a source")
            code, keep_path = item.get("RewriteCode", 0), item.get("TakeUrl", False)
            links.append((source.id, Link(params["TargetListenerId"], target.id, code, keep_path)))
        return self._write(params, dict(links))

    def delete(self, params: Fields) -> Write:
        pairs = self._pairs(params)
        for _item, source, target in pairs:
            if source.redirect is None or source.redirect.rule_id != target.id:
                raise Refused("no_redirect", f"{source.id} does not redirect to {target.id}")
        return self._write(params, {source.id: None for _item, source, _target in pairs})

    def describe(self, params: Fields) -> Fields:
        balancer, rule_ids = self.balancer(params), params.get("SourceLocationIds")
        rows = [
            views.rule_view(balancer, listener, rule)
            for listener in self.chosen(balancer.listeners, params.get("SourceListenerIds"), "no_listener")
            for rule in listener.rules.values()
            if balancer.redirect_of(rule) and (not rule_ids or rule.id in rule_ids)
        ]
        return {"RewriteSet": rows}

    def _end(self, params: Fields, end: str) -> Listener:
        return self.idle_listener(params | {"ListenerId": params[f"{end}ListenerId"]})

    def _pairs(self, params: Fields) -> list[tuple[Fields, Rule, Rule]]:
        """Each item of a call, with its source and its target."""
        sources, targets = self._end(params, "Source"), self._end(params, "Target")
        refuse_repeats([item["SourceLocationId"] for item in params["RewriteInfos"]])
        return [
            (
                item,
                find_rule(sources, {"LocationId": item["SourceLocationId"]}),
                find_rule(targets, {"LocationId": item["TargetLocationId"]}),
            )
            for item in params["RewriteInfos"]
        ]

    def _write(self, params: Fields, links: dict[str, Link | None]) -> Write:
        listener, rule_ids = self._end(params, "Source"), list(links)
        count = self.share_to_apply(rule_ids)

        def apply(when: float) -> None:
            for rule_id in rule_ids[:count]:
                if rule_id in listener.rules:
                    listener.rules[rule_id].redirect = links[rule_id]

        return self.write(params, apply, partial=count < len(rule_ids))
