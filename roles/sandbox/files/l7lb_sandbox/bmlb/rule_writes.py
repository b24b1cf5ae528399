# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Creating, modifying and deleting rules, for both API versions."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from ..plugin import Write
from ..refusals import Refused
from ..tasks import Change
from ..tencent.calls import refuse_repeats, report_partial
from ..wire import Fields
from . import grammar
from .lookup import Lookup, find_domain, find_rule
from .model import CREATE_FAILED, CREATING, DEFAULTS, DELETE_FAILED, RUNNING, Listener, Rule

DELETABLE = (RUNNING, CREATE_FAILED, DELETE_FAILED)
NAMING = ("DomainId", "LocationId", "Domain", "Url")


class RuleWrites(Lookup):
    """Changes find their rules again by id, because a console edit may come before their task ends."""

    def create(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        items = params["RuleSet"]
        if self.version == 3 and len(items) > 1:
            raise Refused("invalid_parameter", "only one rule can be created per call")
        count = self.share_to_apply(items)
        self._check_new(listener, items)
        rules = [
            Rule(self.context.ids.new("loc"), item["Domain"], item["Url"], {**DEFAULTS, **_settings(item)})
            for item in items[:count]
        ]

        def add(status: int) -> None:
            for rule in rules:
                if rule.domain not in listener.domains or rule.url not in listener.domains[rule.domain].urls():
                    rule.status = status
                    listener.add(rule, self.context.ids)

        def start_running() -> None:
            for created in rules:
                if rule := listener.rules.get(created.id):
                    rule.status = RUNNING
                    rule.rendered.clear()

        change = Change(params["LoadBalancerId"], lambda when: add(CREATING), on_success=start_running)
        if self.options["failed_create"] == "leftover":
            change.on_failure = lambda when: add(CREATE_FAILED)
        return self._write(change, count < len(items))

    def modify(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        items = params["RuleSet"]
        count = self.share_to_apply(items)
        refuse_repeats([item["LocationId"] for item in items])
        new_paths: set[tuple[str, str]] = set()
        updates = [self._update(listener, item, new_paths) for item in items]

        def apply(when: float) -> None:
            for update in updates[:count]:
                update()

        return self._write(Change(params["LoadBalancerId"], apply), count < len(items))

    def delete(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        location_ids = params["LocationIds"]
        count = self.share_to_apply(location_ids)
        refuse_repeats(location_ids)
        rules = [find_rule(listener, params["DomainId"], location_id, DELETABLE) for location_id in location_ids]
        self._refuse_children([rule.id for rule in rules if rule.backends], "backends")
        name = rules[0].domain

        def apply(when: float) -> None:
            for rule in rules[:count]:
                listener.remove(rule.id)
            domain = listener.domains.get(name)
            if self.options["last_path"] == "removes_domain" and domain and not domain.rules:
                listener.remove_domain(name)

        return self._write(Change(params["LoadBalancerId"], apply), count < len(rules))

    def delete_domains(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        refuse_repeats(params["DomainIds"])
        domains = [find_domain(listener, domain_id) for domain_id in params["DomainIds"]]
        self._refuse_children([domain.id for domain in domains if domain.rules], "paths")
        count = self.share_to_apply(domains)

        def apply(when: float) -> None:
            for domain in domains[:count]:
                listener.remove_domain(domain.name)

        return self._write(Change(params["LoadBalancerId"], apply), count < len(domains))

    def _write(self, change: Change, partial: bool) -> Write:
        if partial:
            # The error carries no task to wait for.
            change.timing = "immediate"
            return Write(change, report_partial)
        return Write(change, lambda number: {"requestId" if self.version == 2 else "TaskId": number})

    def _refuse_children(self, parents: list[str], children: str) -> None:
        if parents and self.options["delete_with_children"] == "refuse":
            raise Refused("has_children", f"{parents[0]} still has {children}")

    def _check_new(self, listener: Listener, items: list[Fields]) -> None:
        paths: dict[str, set[str]] = {}
        domain_count = len(listener.domains)
        for item in items:
            name, url = item["Domain"], item["Url"]
            grammar.check_domain(name)
            grammar.check_url(url)
            grammar.check_settings(_settings(item), name, self.version)
            if name not in paths:
                paths[name] = listener.domains[name].urls() if name in listener.domains else set()
                if name not in listener.domains:
                    domain_count += 1
                    if domain_count > grammar.MAX_DOMAINS:
                        raise Refused("domain_quota", f"a listener takes at most {grammar.MAX_DOMAINS} domains")
            if url in paths[name]:
                raise Refused("duplicate_path", f"the path {url} already exists under {name}")
            if len(paths[name]) >= grammar.MAX_PATHS:
                raise Refused("path_quota", f"a domain takes at most {grammar.MAX_PATHS} paths")
            paths[name].add(url)

    def _update(self, listener: Listener, item: Fields, new_paths: set[tuple[str, str]]) -> Callable[[], None]:
        rule = find_rule(listener, item["DomainId"], item["LocationId"], (RUNNING,))
        if self.version == 3 and item.get("Domain", rule.domain) != rule.domain:
            raise Refused("invalid_parameter", "the sandbox does not move a path to another domain")
        url = item.get("Url", rule.url)
        if "Url" in item and (url != rule.url or self.options["same_url_on_modify"] == "duplicate"):
            grammar.check_url(url)
            if url in listener.domains[rule.domain].urls() or (rule.domain, url) in new_paths:
                raise Refused("duplicate_path", f"the path {url} already exists under {rule.domain}")
            new_paths.add((rule.domain, url))
        settings, extra = _settings(item), self._extra(rule, item)
        # A seed is not checked, so what it put there may be sent back.
        differing = {name: value for name, value in settings.items() if value != rule.settings[name]}
        grammar.check_settings(differing, rule.domain, self.version)

        def update() -> None:
            if live := listener.rules.get(rule.id):
                if self.options["omitted_on_modify"] == "reset":
                    # API 3.0 documents this one setting as kept.
                    kept = {"HttpCheckDomain": live.settings["HttpCheckDomain"]} if self.version == 3 else {}
                    live.settings, live.extra = {**DEFAULTS, **kept}, {}
                live.url = url
                live.settings.update(settings)
                live.extra.update(extra)
                live.rendered.clear()

        return update

    def _extra(self, rule: Rule, item: Fields) -> Fields:
        extra = {}
        for name, value in item.items():
            if name in rule.extra:
                extra[name] = _from_text(value, rule.extra[name]) if self.version == 2 else value
            elif self.version == 3 and name not in DEFAULTS and name not in NAMING:
                raise Refused("unknown_parameter", f"{name} is not a field of a rule")
        return extra


def _settings(item: Fields) -> Fields:
    return {name: item[name] for name in DEFAULTS if name in item}


def _from_text(value: Any, example: object) -> Any:
    """Give a form value the type of the one that it replaces."""
    if isinstance(value, list) and isinstance(example, list) and example:
        return [_from_text(item, example[0]) for item in value]
    if isinstance(value, dict) and isinstance(example, dict):
        return {name: _from_text(item, example.get(name)) for name, item in value.items()}
    if isinstance(value, str) and isinstance(example, (int, float)):
        try:
            return type(example)(json.loads(value.lower()))
        except (ValueError, TypeError):
            raise Refused("invalid_parameter", f"{value!r} is not a number") from None
    return value
