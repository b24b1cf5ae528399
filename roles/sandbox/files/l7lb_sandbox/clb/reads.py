# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The describe actions."""

from __future__ import annotations

from collections.abc import Iterable

from ..refusals import Refused
from ..tencent.calls import TASK_STATUSES, existing, paged
from ..wire import Fields
from . import grammar, views
from .lookup import Lookup
from .model import Listener, Rule

EXACT_FILTERS = ("LoadBalancerType", "Forward", "VpcId", "ProjectId")
TARGET_FILTERS = ("location-id", "private-ip-address", "tag")


class Reads(Lookup):
    """Selects what a call asks for. views.py gives each item its form."""

    def task_status(self, params: Fields) -> Fields:
        number, balancer_id = existing(self.account.tasks, params["TaskId"], "invalid_parameter", "task")
        status = self.context.tasks.status(number)
        if status is None:
            raise Refused("invalid_parameter", f"there is no task {params['TaskId']}")
        message = "injected fault: the task failed" if status == "failed" else None
        return {"Status": TASK_STATUSES[status], "Message": message, "LoadBalancerIds": [balancer_id]}

    def quota(self, params: Fields) -> Fields:
        limits = {
            "TOTAL_OPEN_CLB_QUOTA": 100,
            "TOTAL_INTERNAL_CLB_QUOTA": 100,
            "TOTAL_LISTENER_QUOTA": 50,
            "TOTAL_LISTENER_RULE_QUOTA": self.options["rule_quota"],
            "TOTAL_TARGET_BIND_QUOTA": self.options["target_quota"],
        }
        used = {"TOTAL_OPEN_CLB_QUOTA": len(self.account.balancers), "TOTAL_INTERNAL_CLB_QUOTA": 0}
        rows = [
            {"QuotaId": name, "QuotaLimit": limit, "QuotaCurrent": used.get(name)} for name, limit in limits.items()
        ]
        return {"QuotaSet": self.context.listed(rows)}

    def load_balancers(self, params: Fields) -> Fields:
        grammar.check_values(params)
        grammar.check_size(params.get("LoadBalancerIds", ()), 20, "LoadBalancerIds")
        wanted = self.chosen(self.account.balancers, params.get("LoadBalancerIds"), "no_balancer")
        wanted = [one for one in wanted if self.context.is_in_region(one.id)]
        found = [row for row in map(views.balancer_view, wanted) if _matches(row, params)]
        if params.get("OrderType", 1):
            found.reverse()
        return {"TotalCount": len(found), "LoadBalancerSet": self.context.or_null(paged(found, params))}

    def listeners(self, params: Fields) -> Fields:
        rows = []
        for listener in self._listeners(params, 100):
            rules = (views.rule_view(self.balancer(params), listener, rule) for rule in listener.rules.values())
            rows.append(views.listener_view(listener) | self._rules(listener, rules))
        return {"TotalCount": len(rows), "Listeners": self.context.or_null(rows)}

    def targets(self, params: Fields) -> Fields:
        filters = {item["Name"]: item["Values"] for item in params.get("Filters", ())}
        if not filters.keys() <= set(TARGET_FILTERS):
            raise Refused("bad_value", f"the filters are {', '.join(TARGET_FILTERS)}")

        def passes(name: str, value: str) -> bool:
            return name not in filters or value in filters[name]

        def shown(rule: Rule) -> Fields:
            targets = self.context.listed(
                views.target_view(target)
                for target in rule.targets.values()
                if passes("private-ip-address", target.address) and passes("tag", target.tag)
            )
            return views.rule_heading(rule) | {"Targets": targets, "FunctionTargets": None}

        rows = []
        for listener in self._listeners(params, 20):
            rules = (shown(rule) for rule in listener.rules.values() if passes("location-id", rule.id))
            rows.append(views.listener_heading(listener) | {"Targets": None} | self._rules(listener, rules))
        return {"Listeners": self.context.or_null(rows)}

    def target_health(self, params: Fields) -> Fields:
        grammar.check_size(params["LoadBalancerIds"], 30, "LoadBalancerIds")
        listener_ids, rule_ids = params.get("ListenerIds"), params.get("LocationIds")
        rows = []
        for balancer in self.chosen(self.account.balancers, params["LoadBalancerIds"], "no_balancer"):
            listeners = [
                self._listener_health(listener, rule_ids)
                for listener in balancer.listeners.values()
                if not listener_ids or listener.id in listener_ids
            ]
            heading = {"LoadBalancerId": balancer.id, "LoadBalancerName": balancer.name}
            rows.append({**heading, "Listeners": self.context.or_null(listeners)})
        return {"LoadBalancers": self.context.or_null(rows)}

    def _listener_health(self, listener: Listener, rule_ids: list[str] | None) -> Fields:
        def shown(rule: Rule) -> Fields:
            health = self.context.health
            targets = (
                views.health_view(target, listener.health_of(rule, target, health)) for target in rule.targets.values()
            )
            return views.rule_heading(rule) | {"Targets": self.context.listed(targets)}

        rules = (shown(rule) for rule in listener.rules.values() if not rule_ids or rule.id in rule_ids)
        return views.listener_heading(listener) | {"ListenerName": listener.name} | self._rules(listener, rules)

    def _listeners(self, params: Fields, most_ids: int) -> list[Listener]:
        grammar.check_size(params.get("ListenerIds", ()), most_ids, "ListenerIds")
        listeners = self.tolerant(lambda: self.balancer(params).listeners)
        return [
            listener
            for listener in self.chosen(listeners, params.get("ListenerIds"), "no_listener")
            if params.get("Port") in (None, listener.port)
            and params.get("Protocol") in (None, listener.protocol.upper())
        ]

    def _rules(self, listener: Listener, rules: Iterable[Fields]) -> Fields:
        return {"Rules": None if listener.protocol == "tcp" else self.context.listed(rules)}


def _matches(row: Fields, params: Fields) -> bool:
    name, domain, address = row["LoadBalancerName"].lower(), row["Domain"], next(iter(row["LoadBalancerVips"]), "")
    return (
        all(params[field] == row[field] for field in EXACT_FILTERS if field in params)
        and params.get("LoadBalancerName", "").lower() in name
        and params.get("Domain", "") in domain
        and any(params.get("SearchKey", "").lower() in text for text in (name, domain, address))
        and address in (params.get("LoadBalancerVips") or [address])
    )
