# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Warns of rules that do not get their requests. Each warning rests on a proof, or says that it cannot tell."""

from __future__ import annotations

from collections.abc import Iterator

from ...module_utils._model.problems import Findings, Place
from ...module_utils._model.rules import Key
from ...module_utils._model.shapes import HostKind, HostShape, PathKind, PathShape
from ...module_utils._routing.hosts import HostTable, host_pattern
from ...module_utils._routing.patterns import Pattern, pattern
from ...module_utils._routing.proofs import find_host, find_path, may_overlap, reach, routes_under, shared_request
from ...module_utils._routing.request import as_bytes, parse_request, request_for, url_of
from ...module_utils._routing.router import EVERY_PATH, Router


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
