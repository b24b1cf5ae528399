# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Creating, modifying and deleting rules."""

from __future__ import annotations

import copy

from ..plugin import Write
from ..refusals import Refused
from ..tencent.calls import refuse_repeats
from ..wire import Fields
from . import grammar
from .domain_writes import domain_attributes, given_names, named_successor, set_attributes
from .lookup import Lookup, find_domain, find_rule
from .model import HEALTH_EXTRAS, RULE_DEFAULTS, RULE_EXTRAS, Listener, Rule, default_settings

# A target group of v2 has these itself.
OF_GROUP = frozenset(["Scheduler", "SessionExpireTime", "CookieName", "ForwardType", "HealthCheck"])


class RuleWrites(Lookup):
    """Each call is checked in full, and takes effect as a task."""

    def create(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        items = params["Rules"]
        count = self.share_to_apply(items)
        if len(listener.rules) + len(items) > self.options["rule_quota"]:
            raise Refused("quota", f"a listener takes at most {self.options['rule_quota']} rules")
        taken = {(name, rule.url) for rule in listener.rules.values() for name in rule.names}
        planned = [
            (self._new_rule(listener, item, taken), domain_attributes(listener, item, self.context), item)
            for item in items
        ]
        if listener.sni and self.options["sni_without_certificate"] == "refuse":
            for rule, attributes, _item in planned:
                if rule.domain not in listener.domains and "Certificate" not in attributes:
                    raise Refused("missing_parameter", f"with SNI, the new domain {rule.domain} needs a certificate")

        def apply(when: float) -> None:
            for rule, attributes, item in planned[:count]:
                if not listener.find(rule.domain, rule.url):
                    set_attributes(listener.add(rule), attributes)
                    if "DefaultServer" in item:
                        listener.set_default(rule.domain, item["DefaultServer"])

        return self.write(params, apply, {"LocationIds": [plan[0].id for plan in planned]}, count < len(items))

    def modify(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        rule = find_rule(listener, params)
        grammar.check_values(params)
        grouped = rule.target_type == "TARGETGROUP-V2"
        if grouped and (foreign := sorted(OF_GROUP & params.keys())):
            raise Refused("invalid_parameter", f"{foreign[0]} belongs to the rule's target group")
        if "ForwardType" in params:
            grammar.require_https(listener, "ForwardType")
            if params["ForwardType"] == "GRPCS":
                raise Refused("bad_value", "ForwardType can be GRPCS only when a rule is created")
        url = params.get("Url", rule.url)
        if url != rule.url:
            grammar.check_url(url)
            if any(listener.find(name, url) for name in rule.names):
                raise Refused("invalid_parameter", f"the path {url} already exists under {rule.domain}")
        reset = self.options["omitted_on_modify"] == "reset" and not grouped

        def modified(base: Rule) -> tuple[Fields, Fields]:
            if not reset:
                return _merged(base.settings, base.extra, params)
            # Only a nested object may be reset.
            settings = default_settings(base.domain) | {name: base.settings[name] for name in RULE_DEFAULTS}
            extra = {name: value for name, value in base.extra.items() if name != "HealthCheck"}
            return _merged(settings, extra, params, base.extra)

        if reset or "HealthCheck" in params:
            self._check_health(params.get("HealthCheck", {}), modified(rule)[0], listener)

        def apply(when: float) -> None:
            if live := listener.rules.get(rule.id):
                live.settings, live.extra = modified(live)
                if "Url" in params and not listener.find(live.domain, url):
                    live.url = url

        return self.write(params, apply)

    def delete(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        rules = _selected(listener, params)
        ids = [rule.id for rule in rules]
        is_batch = params.get("LocationIds") and not _is_whole_domain(listener, rules)
        count = self.share_to_apply(ids) if is_batch else len(ids)
        successor = named_successor(listener, params)
        if successor and all(rule.id in ids for rule in listener.rules.values() if rule.domain == successor):
            raise Refused("invalid_parameter", f"the new default domain {successor} would have no rule left")
        return self.write(params, lambda when: listener.remove(ids[:count], successor), partial=count < len(ids))

    def _check_health(self, sent: Fields, result: Fields, listener: Listener) -> None:
        """The guide offers TCP checks and a check port on rules, and the reference only on layer 4."""
        if self.options["tcp_checks"] == "accept":
            sent = {name: value for name, value in sent.items() if (name, value) != ("CheckType", "TCP")}
        elif "CheckPort" in sent:
            raise Refused("invalid_parameter", "CheckPort is only for TCP and UDP listeners")
        grammar.check_health(sent, result, listener)

    def _new_rule(self, listener: Listener, item: Fields, taken: set[tuple[str, str]]) -> Rule:
        names, url = given_names(item, "Domain", grammar.MAX_DOMAIN), item["Url"]
        if not names:
            raise Refused("missing_parameter", "give Domain or Domains")
        grammar.check_url(url)
        grammar.check_values(item)
        if listener.h2c and item.get("ForwardType") not in ("GRPC", "GRPCS"):
            raise Refused("invalid_parameter", "with H2cSwitch, ForwardType must be GRPC or GRPCS")
        settings, extra = _merged(default_settings(names[0]), {}, item)
        self._check_health(item.get("HealthCheck", {}), settings, listener)
        for name in names:
            if (name, url) in taken:
                raise Refused("invalid_parameter", f"the path {url} already exists under {name}")
            taken.add((name, url))
        return Rule(
            self.context.ids.new("loc"), names[0], url, settings, extra, names[1:], item.get("TargetType", "NODE")
        )


def _selected(listener: Listener, params: Fields) -> list[Rule]:
    if params.get("LocationIds"):
        refuse_repeats(params["LocationIds"])
        return [find_rule(listener, {"LocationId": location_id}) for location_id in params["LocationIds"]]
    if "LocationIds" in params or not params.keys() & {"Domain", "Url"}:
        # The vendor leaves this open, so the sandbox does the worst.
        return list(listener.rules.values())
    if "Url" in params:
        return [find_rule(listener, params)]
    name = find_domain(listener, params["Domain"])
    return [rule for rule in listener.rules.values() if rule.domain == name]


def _is_whole_domain(listener: Listener, rules: list[Rule]) -> bool:
    of_domain = {rule.id for rule in listener.rules.values() if rule.domain == rules[0].domain}
    return of_domain == {rule.id for rule in rules}


def _merged(settings: Fields, extra: Fields, sent: Fields, former: Fields | None = None) -> tuple[Fields, Fields]:
    """Lay the fields of a call over settings and extras. `former` holds the extras that a reset dropped."""
    former = former or extra
    health = sent.get("HealthCheck", {})
    merged = copy.deepcopy(extra) | _extras(sent, RULE_EXTRAS, former)
    if health_extra := _extras(health, HEALTH_EXTRAS, former.get("HealthCheck", {})):
        merged["HealthCheck"] = merged.get("HealthCheck", {}) | health_extra
    return {name: health.get(name, sent.get(name, value)) for name, value in settings.items()}, merged


def _extras(sent: Fields, unset: Fields, former: Fields) -> Fields:
    """Sending back what an unset field reads as leaves it unset."""
    return {
        name: copy.deepcopy(sent[name])
        for name, value in unset.items()
        if name in sent and (sent[name] != value or name in former)
    }
