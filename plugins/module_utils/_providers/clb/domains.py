# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plans the settings that CLB keeps for a whole domain: the default flag, HTTP/2 and the certificate."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from ..._model.dialect import Dialect
from ..._model.listeners import Listener
from ..._model.parking import is_parked
from ..._model.problems import TASK, Findings, listing, shown
from ..._model.rules import DeclaredRule, Key, Rule, Settings
from ..._planning.shared_rules import first_keys, further_names


def check_domain_settings(dialect: Dialect, rules: list[DeclaredRule], findings: Findings) -> None:
    """Check that the rules of a domain agree on its settings, and that only one domain is the default."""
    first: dict[tuple[str, str], DeclaredRule] = {}
    default: DeclaredRule | None = None
    for rule in (rule for rule in rules if rule.present):
        for name, value in dialect.per_domain(rule.settings).items():
            earlier = first.setdefault((rule.key.domain, name), rule)
            if earlier.settings[name] != value:
                other = f"{earlier.place.describe()} has {shown(earlier.settings[name])}"
                findings.error(rule.place, name, f"belongs to the whole domain, and {other}. Give one value.")
        if rule.settings.get("default_domain"):
            default = default or rule
            if default.key.domain != rule.key.domain:
                other = f"{default.place.describe()} names {default.key.domain}"
                message = f"a listener has one default domain, and {other}. Keep one."
                findings.error(rule.place, "default_domain", message)


def check_shared_rules(
    listener: Listener, declared: list[DeclaredRule], outcome: dict[Key, Rule], findings: Findings
) -> None:
    """Check that a rule with several domains is declared under its first, and is deleted only if absent under all."""
    by_key = {rule.key: rule for rule in declared}
    for key, rule in listener.rules.items():
        unnamed = [name.domain for name in rule.other_keys if name not in by_key]
        if unnamed and key not in outcome and not is_parked(key):
            message = f"{key} cannot be deleted: it also serves {listing(unnamed)}. Declare it absent there too."
            findings.error(by_key[key].place if key in by_key else TASK, (), message)
    for other, key in first_keys(listener, declared).items():
        stays = key in outcome and (key not in listener.rules or other in outcome[key].other_keys)
        if by_key[other].present or stays:
            way_out = f"Declare it under {key.domain}, and here alike or not at all. Or split it in the console."
            findings.error(by_key[other].place, "domain", f"{other} is one rule with {key}. {way_out}")


def spread_domain_settings(
    dialect: Dialect, listener: Listener, declared: list[DeclaredRule], outcome: dict[Key, Rule], findings: Findings
) -> None:
    """Give every rule of the outcome the values that its domain will have."""
    live = {key.domain: dialect.per_domain(rule.settings) for key, rule in listener.rules.items()}
    wanted: dict[str, Settings] = defaultdict(dict)
    for rule in (rule for rule in declared if rule.present):
        wanted[rule.key.domain] |= dialect.per_domain(rule.settings)
        _check_needs_https(listener, rule, findings)
    default = _default_domain(live, wanted, list(dict.fromkeys(key.domain for key in outcome)), findings)
    names = further_names(listener)
    for key, planned in outcome.items():
        if not planned.ids and names.get(key.domain):
            planned = outcome[key] = replace(planned, facts={"other_domains": names[key.domain], "served_by": None})
        shared = live.get(key.domain, {}) | wanted.get(key.domain, {}) | {"default_domain": key.domain == default}
        if shared != dialect.per_domain(planned.settings):
            outcome[key] = replace(planned, settings=dialect.in_order(planned.settings | shared))


def _default_domain(
    live: dict[str, Settings], wanted: dict[str, Settings], staying: list[str], findings: Findings
) -> str | None:
    """Return the domain that will be the default. Records an error if the service would have to pick one."""
    current = next((domain for domain, shared in live.items() if shared.get("default_domain")), None)
    named = [domain for domain, shared in wanted.items() if shared.get("default_domain")]
    # On an empty listener, the service makes the first domain the default.
    candidates = [domain for domain in staying if domain == current or not live]
    eligible = [domain for domain in candidates if wanted.get(domain, {}).get("default_domain") is not False]
    if staying and not (named or eligible) and (current or not live):
        loss = f"{current} would stop being the default domain" if current else "the listener needs a default domain"
        way_out = "Give the domain that should take unknown hosts default_domain: true"
        message = f"{loss}, and no successor is declared. {way_out}; the service would pick one itself."
        findings.error(TASK, "default_domain", message)
    return next(iter(named or eligible), None)


def _check_needs_https(listener: Listener, rule: DeclaredRule, findings: Findings) -> None:
    """Refuse settings that need HTTPS or SNI on a listener without it."""
    live = listener.rules[rule.key].settings if rule.key in listener.rules else {}
    new = {name: value for name, value in rule.settings.items() if value != live.get(name)}
    if listener.ref.protocol != "https":
        for name, plain in (("backend_protocol", "HTTP"), ("http2", False), ("certificate_id", None)):
            if new.get(name, plain) != plain:
                findings.error(rule.place, name, f"needs an HTTPS listener, and {listener.ref} is HTTP. Leave it out.")
    elif "certificate_id" in new and listener.facts.get("sni") is False:
        message = f"needs SNI, which {listener.ref} has off. Set the certificate on the listener, and leave this out."
        findings.error(rule.place, "certificate_id", message)
