# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Implements the lint filter, which reports all that can be said against rules without a listener."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from datetime import datetime, timezone
from typing import Any

from ...module_utils._config.scope import ALLOW
from ...module_utils._config.site import ListenerSelector
from ...module_utils._config.values import Integer
from ...module_utils._model.dialect import HostKind, HostShape, PathKind, PathShape
from ...module_utils._model.problems import Findings, Place, Problem, RefusalError, refusal, shown
from ...module_utils._model.rules import DeclaredRule, Key, RuleRef
from ...module_utils._model.settings import BadValueError
from ...module_utils._plan.guards import check_expectations, check_quotas
from ...module_utils._plan.regex_guards import check_anchors
from ...module_utils._plan.traffic import warn_of_overlaps
from ...module_utils._routing.patterns import Pattern, pattern
from ...module_utils._routing.proofs import find_host, find_path, may_overlap, reach, routes_under, shared_request
from ...module_utils._routing.request import as_bytes, parse_request, request_for, url_of
from ...module_utils._routing.router import EVERY_PATH, HostTable, Router, host_pattern
from ...module_utils._site.resolve import group_files
from .rules import OfflineRules, dialect_of, load_site, selector_of


def warn_of_dead_rules(router: Router, places: dict[Key, Place], findings: Findings) -> None:
    for key, place in places.items():
        for option, message in _doubts(key, router):
            findings.warn(place, option, message)


def _doubts(key: Key, router: Router) -> Iterator[tuple[str, str]]:
    """Yield the reasons why a rule may not match as it seems to, each with the option at fault."""
    host, path = router.shapes[key]
    regexes: dict[str, Pattern] = {"domain": host_pattern(host)} if host.kind is HostKind.REGEX else {}
    regexes |= {"url": pattern(path.text, path.caseless)} if path.kind is PathKind.REGEX else {}
    if any(regex.syntax_error for regex in regexes.values()):
        return  # the validator reports it
    for option, regex in regexes.items():
        if regex.can_run_away():
            yield option, f"{regex.doubt}. One crafted request could stall the balancer; remove the nested repeat."
        elif regex.inexact:
            yield option, f"{regex.inexact}, so lint, expect and moves cannot prove where it applies."
    if not host.sure and host.kind is not HostKind.EXACT:
        yield "domain", f"{key.domain} may be refused or read in two ways. Write it as *.example.com or www.example.*."
    if "domain" in regexes and find_host([host]).no:
        yield "domain", f"{key.domain} can never match: no host name fits it. A host is compared without port or path."
    elif "url" not in regexes and set(path.text) & set("?#%"):
        yield "url", f"{key.url} may never match: nginx cuts off the query and decodes the path before it compares."
    elif "url" not in regexes and not path.text.startswith("/"):
        return  # the validator reports it
    elif any(regex.inexact for regex in regexes.values()) and not find_path([path]).no:
        return
    elif message := _why_unreached(key, router):
        yield "url", message


def _why_unreached(key: Key, router: Router) -> str:
    """Say why a rule gets no request. Empty for one that does."""
    shape = router.shapes[key]
    reached = reach(router, key)
    if reached.witness and router.route(parse_request(reached.witness)).certain:
        return ""
    if find_path([shape.path]).no:
        if shape.path.kind is PathKind.REGEX:
            return f"{key.url} can never match: no path fits it. A path starts with /, and has no //, /./ or /../."
        return f"{key.url} can never match, since //, /./ and /../ are resolved before a path is compared."
    if reached.witness:
        return _why_in_doubt(key, router, reached.witness)
    if reached.undecided:
        return f"cannot tell whether {key} can be reached. Undecided: {reached.reason}."
    example = shared_request(shape, shape).witness
    return f"{key} can never be reached: {_taken(example, router)}" if example else ""


def _why_in_doubt(key: Key, router: Router, example: str) -> str:
    """Say what hides a rule that is a candidate for some requests, and sure of none. Empty if nothing does."""
    host, path = router.shapes[key]
    request = parse_request(example)
    if path.kind is PathKind.REGEX:
        earlier = []
        for rival, theirs in router.groups[host].items():
            if rival == key:
                break
            if theirs.kind is PathKind.REGEX and may_overlap(path, theirs):
                earlier.append(theirs)
        if not earlier or not find_path([path], earlier).no:
            return ""
        own = url_of(request.host, find_path([path]).witness or request.path)
        return (
            f"{key} can never be reached if the rules win in this order: requests such as {own} go to "
            f"{router.route(parse_request(own)).key}. Declare it before the broader rules."
        )
    start = as_bytes(path.text)
    routes, undecided = routes_under(router, request_for(request.host, start))
    # Doubts about domains have warnings of their own.
    if undecided or any(found.key == key or not found.key or found.key.domain != key.domain for _url, found in routes):
        return ""
    surely = all(key not in found.keys for _url, found in routes)
    return f"{key} {'can' if surely else 'may'} never be reached: {_taken(url_of(request.host, start), router)}"


def _taken(url: str, router: Router) -> str:
    found = router.route(parse_request(url))
    return f"requests such as {url} go to {found.key or 'no rule'}. {found.explain()}"


def warn_of_hidden_paths(router: Router, places: dict[Key, Place], findings: Findings) -> None:
    """Warn where an exact domain takes a host away from a wildcard, and lacks one of its paths."""
    wildcards = HostTable(host for host in router.groups if host.kind in (HostKind.LEADING, HostKind.TRAILING))
    for shape, own in router.groups.items():
        if shape.kind is not HostKind.EXACT or EVERY_PATH in own.values():
            continue
        hidden = wildcards.match(shape.text).shapes[0]
        if hidden and (message := _hidden_path(router, shape, hidden)):
            findings.warn(places[min(own)], "domain", message)


def _hidden_path(router: Router, exact: HostShape, wildcard: HostShape) -> str:
    own = list(router.groups[exact].values())
    # The path of a rule without its last slash may be redirected to it.
    own += [PathShape(PathKind.EXACT, p.text[:-1]) for p in own if p.kind is not PathKind.REGEX and p.text[-1:] == "/"]
    doubt = ""
    for theirs, path in router.groups[wildcard].items():
        if path in own:
            continue
        lacking = find_path([path], [one for one in own if may_overlap(path, one)])
        if lacking.witness and router.route(request_for(exact.text, lacking.witness)).keys == (None,):
            url = url_of(exact.text, lacking.witness)
            return f"{exact.text} hides {theirs}: {url} gets 404, since there is no falling back to a wildcard."
        if lacking.undecided:
            doubt = f"cannot tell whether {exact.text} hides paths of {theirs}. Undecided: {lacking.reason}."
    return doubt


def check_redirect_targets(listeners: Mapping[ListenerSelector, list[DeclaredRule]], findings: Findings) -> None:
    """'listeners' has the declared rules. Only a run can judge a target on a port that no file is for."""
    declared = {selector: {rule.key: rule for rule in rules} for selector, rules in listeners.items()}
    for selector, rules in listeners.items():
        for rule in rules:
            redirect = rule.wanted_redirect if rule.present else None
            theirs = declared.get(selector._replace(listener=str(redirect.target.port))) if redirect else None
            if redirect and theirs is not None:
                _check_target(rule, redirect.target, theirs.get(redirect.target.key), findings)


def _check_target(source: DeclaredRule, ref: RuleRef, target: DeclaredRule | None, findings: Findings) -> None:
    place = source.place
    if target is None:
        findings.warn(place, "redirect", f"no file declares its target {ref}, so that must exist already. Declare it.")
    elif target is source:
        findings.error(place, "redirect", f"would send {source.key} to itself. Give another listener, domain or url.")
    elif not target.present:
        message = f"its target {ref} is declared absent in {target.place.describe()}. Keep that rule, or name another."
        findings.error(place, "redirect", message)
    elif target.redirect:
        message = f"its target {ref} redirects too, in {target.place.describe()}. Name the rule that serves."
        findings.error(place, "redirect", message)
    elif target.backends == {} and not target.closed:
        message = f"its target {ref} is declared with no backends, so a run will refuse it. Give it some, or close it."
        findings.warn(place, "redirect", message)


def read_allow(given: Any) -> frozenset[str]:
    """Read the risks that are accepted: a list of words, or text with commas between them."""
    try:
        return frozenset(() if given is None else ALLOW.kind.parse(given))
    except BadValueError as bad:
        raise refusal("allow", " ".join(message for _path, message in bad.faults)) from None


_MAX_RULES = Integer((1, 1_000_000))


def lint(
    rules: Any,
    provider: str | None = None,
    strict: bool = True,
    pools: Any = None,
    max_rules: Any = None,
    allow: Any = None,
    env: Any = None,
    variables: Any = None,
) -> list[dict[str, str]]:
    default, everything = selector_of(provider), Findings(strict, allow=read_allow(allow))
    if max_rules is not None and not _MAX_RULES.accepts(max_rules):
        raise refusal("max_rules", f"must be a whole number above 0, not {shown(max_rules)}.")
    try:
        site = load_site(rules, pools, everything, env=env, variables=variables)
        selectors = group_files(site, default)
    except RefusalError as refused:
        everything.errors += refused.problems
        selectors = {}
    declared = {}
    for selector, files in selectors.items():
        findings = everything.fresh()
        try:
            offline = OfflineRules(dialect_of(selector, files), files, site.pools, findings)
            declared[selector] = offline.declaration.rules
            _check(offline, None if max_rules is None else _MAX_RULES.parse(max_rules), findings)
        except RefusalError as refused:
            findings.errors += refused.problems
        everything.errors += findings.errors
        everything.warnings += findings.warnings
    check_redirect_targets(declared, everything)
    levels: dict[Problem, str] = dict.fromkeys(everything.errors, "error")
    levels |= dict.fromkeys(everything.warnings, "warning")
    return [problem._asdict() | {"level": level} for problem, level in levels.items()]


def _check(offline: OfflineRules, max_rules: int | None, findings: Findings) -> None:
    dialect, router = offline.dialect, offline.router
    is_valid = not findings.errors
    # Where quotas differ by account, only a run can tell whether they are exceeded, unless the user knows.
    if max_rules and not dialect.quotas_are_fixed:
        offline.plan.listener.limits["rules"] = max_rules
    quotas = findings if dialect.quotas_are_fixed or max_rules else Findings(strict=False, warnings=findings.warnings)
    check_quotas(dialect, offline.plan, quotas)
    places = {rule.key: rule.place for rule in offline.present if rule.key in router.shapes}
    if not findings.errors:  # otherwise the validator has done this
        for declared, rule in zip(offline.present, offline.rules, strict=True):
            dialect.check_written(None, rule, declared.place, findings)
    if listener := offline.declaration.listener:
        for certificate in listener.every_certificate:
            # Whether it is bound already, or would be refused, only a run can tell.
            if reason := certificate.invalid_because(datetime.now(timezone.utc)):
                findings.warn(
                    listener.place,
                    "client_ca" if certificate.is_ca else "certificates",
                    f"{certificate} {reason}. Renew it.",
                )
    if is_valid:
        offline.check_closed_rules(findings)
    check_anchors(dialect, offline.plan, findings)
    warn_of_dead_rules(router, places, findings)
    warn_of_overlaps(router, places, findings)
    warn_of_hidden_paths(router, places, findings)
    check_expectations(offline.declaration.expectations, router, findings)
