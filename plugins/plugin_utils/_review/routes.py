# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Implements the filters that tell where requests go: route, compare and replay."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import asdict
from typing import Any

from ...module_utils._accesslog.impact import queries_matter
from ...module_utils._accesslog.log_format import LogFormatText
from ...module_utils._accesslog.reader import AccessLog, HostName, LineCounts
from ...module_utils._config.site import ListenerSelector, RulesFile
from ...module_utils._config.values import FilePath, Integer
from ...module_utils._model.dialect import RoutingTable
from ...module_utils._model.problems import TASK, Findings, refusal
from ...module_utils._model.rules import Key
from ...module_utils._model.settings import BadValueError, Kind
from ...module_utils._routing.proofs import moves_between
from ...module_utils._routing.request import parse_request
from ...module_utils._routing.router import RankedPaths, Route, Router
from .rules import OfflineRules, dialect_of, load_site, one_group, one_listener, selector_of


def route(
    rules: Any,
    request: Any,
    provider: str | None = None,
    load_balancer: Any = None,
    listener: Any = None,
    pools: Any = None,
    env: Any = None,
    variables: Any = None,
) -> Any:
    """Return one answer for one URL, or a list of answers for a list."""
    findings = Findings(strict=False)
    offline = one_listener(rules, selector_of(provider, load_balancer, listener), pools, findings, env, variables)
    findings.raise_errors()
    many = isinstance(request, list)
    answers = []
    for index, url in enumerate(request if many else [request]):
        try:
            answers.append(_route_result(offline, offline.router.route(parse_request(url))))
        except BadValueError as bad:
            raise refusal(f"request[{index}]" if many else "request", str(bad)) from None
    return answers if many else answers[0]


def _route_result(offline: OfflineRules, found: Route) -> dict[str, Any]:
    if port := offline.redirect_port:
        reason = f"The listener redirects every request to HTTPS on port {port}, so no rule is asked."
        return {"domain": None, "url": None, "reason": reason, "certain": True, "redirect": {"listener": port}}
    view = _route_view(found)
    if found.key and (redirect := offline.plan.outcome[found.key].redirect):
        view |= {"reason": f"{view['reason']} It redirects to {redirect}.", "redirect": redirect.view()}
    if found.key in offline.closed:
        view |= {"reason": f"{view['reason']} It is closed, and refuses the request.", "closed": True}
    return view


def _route_view(found: Route) -> dict[str, Any]:
    keys = [key.view() if key else {"domain": None, "url": None} for key in found.keys]
    view = {**keys[0], "reason": found.explain(), "certain": found.certain}
    return view if found.certain else view | {"candidates": keys}


def compare(
    rules: Any,
    new: Any = None,
    provider: str | None = None,
    load_balancer: Any = None,
    listener: Any = None,
    pools: Any = None,
    env: Any = None,
    variables: Any = None,
) -> dict[str, object]:
    """Return a request for each pair of rules between which requests move when 'rules' become 'new'."""
    if new is None:
        raise refusal("new", "is required. Give the rules as they will be, or [] for none.")
    findings = Findings(strict=False)
    wanted = selector_of(provider, load_balancer, listener)
    sites = (
        load_site(rules, pools, findings, TASK, env, variables),
        load_site(new, pools, findings, TASK.at("new"), env, variables),
    )
    sides = [one_group(site, wanted, findings) for site in sites]
    dialect = dialect_of(*_naming_provider(sides))
    old_rules, new_rules = (
        OfflineRules(dialect, files, site.pools, findings) for site, (_home, files) in zip(sites, sides, strict=True)
    )
    findings.raise_errors()
    return moves_between(_router(old_rules), _router(new_rules), most=None).view() | _closings(old_rules, new_rules)


def _closings(old: OfflineRules, new: OfflineRules) -> dict[str, object]:
    """List the rules that become closed and those that cease to be, since their requests need not move for that."""
    changed = {"closed": new.closed - old.closed, "opened": old.closed - new.closed}
    return {name: [key.view() for key in sorted(keys)] for name, keys in changed.items() if keys}


def _router(offline: OfflineRules) -> Router:
    if offline.redirect_port:
        # Not even the default rule is asked.
        return Router(RoutingTable({}, {}), RankedPaths)
    return offline.router


def _naming_provider(sides: list[tuple[ListenerSelector, list[RulesFile]]]) -> tuple[ListenerSelector, list[RulesFile]]:
    """Pick the side whose provider counts for both."""
    old, new = (selector.provider for selector, _files in sides)
    if old and new and old != new:
        raise refusal("new", f"is for {new}, and the old rules for {old}. To compare across providers, use convert.")
    return sides[0] if old else sides[1]


def replay(
    rules: Any,
    path: Any,
    provider: str | None = None,
    load_balancer: Any = None,
    listener: Any = None,
    pools: Any = None,
    host: Any = None,
    port: Any = None,
    env: Any = None,
    variables: Any = None,
    format: Any = None,
) -> dict[str, Any]:
    findings = Findings(strict=False)
    site = load_site(rules, pools, findings, TASK, env, variables)
    wanted = selector_of(provider, load_balancer, listener)
    selector, files = one_group(site, wanted, findings)
    offline = OfflineRules(dialect_of(selector, files), files, site.pools, findings)
    findings.raise_errors()
    host = "" if host is None else _read_option("host", HostName(), host)
    log_format = None if format is None else _read_option("format", LogFormatText(), format)
    log = AccessLog(_read_option("path", FilePath(), path), host, log_format, "path", "host", "format")
    port = None if port is None else _read_option("port", Integer((1, 65535)), port)
    log.check()
    # Offline, a balancer's name does not tell its id.
    balancer = selector.load_balancer or wanted.load_balancer
    balancer_id = balancer if re.fullmatch(r"lb-[a-z0-9]{8}|alb-[a-z0-9]{8,}", balancer) else ""
    return _replayed(offline, log, balancer_id, port or _port_of(offline, selector.listener or wanted.listener))


def _read_option(name: str, kind: Kind, value: Any) -> Any:
    try:
        return kind.parse(value)
    except BadValueError as bad:
        raise refusal(name, str(bad)) from None


def _port_of(offline: OfflineRules, listener: str) -> int | None:
    """Return the listener's port, if the files give it. Offline, a name or id does not tell it."""
    if offline.declaration.listener:
        return offline.declaration.listener.port
    return int(listener) if listener.isdecimal() and len(listener) <= 5 else None


def _replayed(offline: OfflineRules, log: AccessLog, balancer_id: str, port: int | None) -> dict[str, Any]:
    keys = [rule.key for rule in offline.rules]
    lines = LineCounts()
    hits: Counter[Key | None] = Counter()
    possible: Counter[Key | None] = Counter()
    doubtful = 0
    for request, count in log.requests(balancer_id, port, queries_matter(offline.dialect, keys), lines):
        likeliest, *others = (None,) if offline.redirect_port else offline.router.route(request).keys
        hits[likeliest] += count
        doubtful += count if others else 0
        for key in others:
            possible[key] += count
    # A rule that the service keeps on every listener gets requests without being declared.
    keys = list(dict.fromkeys([*keys, *filter(None, [*hits, *possible])]))
    views = [key.view() | {"hits": hits[key], "possible_hits": possible[key]} for key in keys]
    for key, view in zip(keys, views, strict=True):
        if key in offline.closed:
            view["closed"] = True
    return {"rules": views, "unserved": hits[None], "doubtful": doubtful} | asdict(lines)
