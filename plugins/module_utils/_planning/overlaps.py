# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Rules that match the same requests, where only the order of their creation says which one wins."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

from .._model.problems import Findings, Place
from .._model.rules import Key
from .._model.shapes import HostKind, HostShape, PathKind, PathShape, Shape
from .._routing.hosts import host_matches
from .._routing.router import Router
from .._routing.samples import may_overlap, sample_hosts, shared_paths, url_of

_MOST = 200


def warn_of_overlaps(router: Router, places: dict[Key, Place], findings: Findings) -> None:
    """Warn of the overlaps in which one of the given rules takes part."""
    for count, (key, other, example) in enumerate(_overlaps(router, places)):
        if count == _MOST:
            findings.warn(places[key], (), f"more rules overlap than the {_MOST} that are listed.")
            return
        message = (
            f"{key} and {other} overlap: both match {example}, and only the order of their creation separates them. "
            "Rules created together win in declared order, but the service neither reports nor changes that order. "
            "Make them match different requests."
        )
        findings.warn(places[key], "url" if key.url else "domain", message)


def _overlaps(router: Router, keys: Collection[Key]) -> Iterator[tuple[Key, Key, str]]:
    """Each overlap: one of the given rules, its rival, and what both match."""
    first_of = {router.shapes[key].host: key for key in reversed(list(keys)) if key in router.shapes}
    regex_hosts = [host for host in router.groups if host.kind is HostKind.REGEX]
    for one, other in combinations(regex_hosts, 2):
        if one in first_of or other in first_of:
            mine, theirs = (other, one) if other in first_of else (one, other)
            trials = sample_hosts(mine, [theirs])
            if host := next((h for h in trials if host_matches(mine, h) and host_matches(theirs, h)), None):
                yield first_of[mine], min(router.groups[theirs]), f"the host {host}"
    for shape in first_of:
        regexes = [(key, path) for key, path in router.groups[shape].items() if path.kind is PathKind.REGEX]
        host = next(iter(sample_hosts(shape)), "unknown.invalid")
        yield from ((key, rival, url_of(host, path)) for key, rival, path in _among(regexes, keys))


def _among(regexes: list[tuple[Key, PathShape]], keys: Collection[Key]) -> Iterator[tuple[Key, Key, str]]:
    for (earlier, one), (later, other) in combinations(regexes, 2):
        if (later in keys or earlier in keys) and (paths := shared_paths(one, other, surely=True)):
            yield (later, earlier, paths[0]) if later in keys else (earlier, later, paths[0])


def outranked_by_order(shapes: Mapping[Key, Shape]) -> dict[Key, tuple[Key, ...]]:
    """Of new rules in declared order: for each, the later ones that may match its requests and rank the same."""
    regex_paths: dict[HostShape, list[Key]] = defaultdict(list)
    regex_hosts: dict[HostShape, Key] = {}
    for key, (host, path) in shapes.items():
        if path.kind is PathKind.REGEX:
            regex_paths[host].append(key)
        if host.kind is HostKind.REGEX:
            regex_hosts.setdefault(host, key)
    pairs = list(combinations(regex_hosts.values(), 2))
    for keys in regex_paths.values():
        pairs += [
            (one, other) for one, other in combinations(keys, 2) if may_overlap(shapes[one].path, shapes[other].path)
        ]
    outranked: dict[Key, list[Key]] = defaultdict(list)
    for earlier, later in pairs:
        outranked[earlier].append(later)
    return {key: tuple(sorted(later)) for key, later in outranked.items()}
