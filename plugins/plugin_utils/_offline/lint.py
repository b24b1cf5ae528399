# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Everything that can be said against rules without a listener."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime, timezone
from typing import Any

from ...module_utils._model.problems import Findings, Place, Problem, RefusalError
from ...module_utils._model.rules import Key
from ...module_utils._model.shapes import HostKind, PathKind, Shape
from ...module_utils._planning.guards import check_expectations
from ...module_utils._planning.overlaps import warn_of_overlaps
from ...module_utils._planning.quotas import check_quotas
from ...module_utils._routing.examples import examples
from ...module_utils._routing.hosts import HostTable, host_pattern
from ...module_utils._routing.patterns import Pattern, pattern
from ...module_utils._routing.request import parse_request
from ...module_utils._routing.router import Router
from ...module_utils._routing.samples import sample_hosts, sample_paths, url_of
from .lint_redirects import check_redirect_targets
from .rules import OfflineRules, dialect_of, home_of, load_site

# Enough repeats to keep an exponential regex busy past its cut-off.
_MANY_REPEATS = 40


def lint(rules: Any, provider: str | None = None, strict: bool = True, pools: Any = None) -> list[dict[str, str]]:
    default, everything = home_of(provider), Findings(strict)
    try:
        site = load_site(rules, pools, everything)
        homes = site.homes(default)
    except RefusalError as refused:
        everything.errors += refused.problems
        homes = {}
    declared = {}
    for home, files in homes.items():
        findings = Findings(strict)
        try:
            offline = OfflineRules(dialect_of(home, files), files, site.pools, findings)
            declared[home] = offline.declaration.rules
            _check(offline, findings)
        except RefusalError as refused:
            findings.errors += refused.problems
        everything.errors += findings.errors
        everything.warnings += findings.warnings
    check_redirect_targets(declared, everything)
    levels: dict[Problem, str] = dict.fromkeys(everything.errors, "error") | dict.fromkeys(
        everything.warnings, "warning"
    )
    return [problem._asdict() | {"level": level} for problem, level in levels.items()]


def _check(offline: OfflineRules, findings: Findings) -> None:
    dialect, router = offline.dialect, offline.router
    # Where quotas differ by account, only a run can tell whether they are exceeded.
    quotas = findings if dialect.quotas_are_fixed else Findings(strict=False, warnings=findings.warnings)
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
    for key, place in places.items():
        for option, message in _doubts(key, router.shapes[key], router):
            findings.warn(place, option, message)
    warn_of_overlaps(router, places, findings)
    _warn_of_hidden_paths(router, places, findings)
    check_expectations(offline.declaration.expectations, router, findings)


def _doubts(key: Key, shape: Shape, router: Router) -> Iterator[tuple[str, str]]:
    """Why a rule may not match as it seems to, each with the option at fault."""
    host, path = shape
    regexes = [("domain", host_pattern(host))] if host.kind is HostKind.REGEX else []
    regexes += [("url", pattern(path.text, path.caseless))] if path.kind is PathKind.REGEX else []
    for option, regex in regexes:
        if _runs_away(regex):
            yield option, f"{regex.doubt}. One crafted request could stall the balancer; remove the nested repeat."
        elif regex.foreign:
            yield option, f"{regex.doubt}, so route, expect and moves cannot tell where it applies."
    if not host.sure and host.kind is not HostKind.EXACT:
        yield "domain", f"{key.domain} may be refused or read in two ways. Write it as *.example.com or www.example.*."
    if path.kind is not PathKind.REGEX and set(path.text) & set("?#%"):
        yield "url", f"{key.url} may never match: nginx cuts off the query and decodes the path before it compares."
    elif path.kind is not PathKind.REGEX and any(part in path.text for part in ("//", "/./", "/../")):
        yield "url", f"{key.url} can never match, since //, /./ and /../ are resolved before a path is compared."
    elif rival := _shadow(key, shape, router):
        yield "url", f"{key} can never match, as far as samples show: {rival}."


def _runs_away(regex: Pattern) -> bool:
    """Whether a crafted request keeps a regex busy until it is cut off."""
    if regex.may_run_long:
        for text in examples(regex, _MANY_REPEATS):
            for subject in (text + "\x01\n\n", text[:-1] + "\x01\n\n"):
                regex.search(subject)
    return regex.runaway


def _shadow(key: Key, shape: Shape, router: Router) -> str | None:
    """What takes a rule's requests, if that is so for every sample."""
    taken = None
    paths = sample_paths(shape.path)
    if shape.path.kind in (PathKind.PREFIX, PathKind.FIRM_PREFIX):
        paths += [path + "-9.q" for path in paths[:1]]
    for host in sample_hosts(shape.host):
        for path in paths:
            url = url_of(host, path)
            found = router.route(parse_request(url))
            rival = found.key
            if rival is None or rival == key:
                return None
            # Doubts about order and about domains have warnings of their own.
            if key in found.keys and (rival.domain != key.domain or shape.path.kind is PathKind.REGEX):
                return None
            taken = taken or f"requests such as {url} go to {rival}. {found.explain().rstrip('.')}"
    return taken


def _warn_of_hidden_paths(router: Router, places: dict[Key, Place], findings: Findings) -> None:
    """Warn where an exact domain takes a host away from a wildcard, and lacks one of its paths."""
    wildcards = HostTable(host for host in router.groups if host.kind in (HostKind.LEADING, HostKind.TRAILING))
    for shape, own in router.groups.items():
        if shape.kind is not HostKind.EXACT or not (hidden := wildcards.match(shape.text).shapes[0]):
            continue
        for theirs, path in router.groups[hidden].items():
            urls = (url_of(shape.text, sample) for sample in sample_paths(path))
            if url := next((url for url in urls if router.route(parse_request(url)).keys == (None,)), None):
                message = f"{shape.text} hides {theirs}: {url} gets 404, since there is no falling back to a wildcard."
                findings.warn(places[min(own)], "domain", message)
                break
