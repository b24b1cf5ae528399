# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds rules that match the same requests, where only the order of their creation says which one wins."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

from .._model.problems import Findings, Place
from .._model.rules import Key
from .._model.shapes import HostKind, HostShape, PathKind, PathShape, Shape
from .._routing.classes import UNKNOWN_HOST
from .._routing.proofs import ProofResult, find_host, find_path, may_overlap, rival_pairs
from .._routing.request import url_of
from .._routing.router import Router
from .._routing.search import Budget

_MAX_OVERLAPS = 200


def warn_of_overlaps(router: Router, places: dict[Key, Place], findings: Findings) -> None:
    """Warn of the overlaps in which one of the given rules takes part."""
    for count, (key, other, shared) in enumerate(_overlaps(router, places)):
        if count == _MAX_OVERLAPS:
            findings.warn(places[key], (), f"more rules overlap than the {_MOST} that are listed.")
            return
        fact = f"overlap: both match {shared.witness}" if shared.yes else f"may overlap ({shared.reason})"
        message = (
            f"{key} and {other} {fact}, and only the order of their creation separates them. "
            "Rules created together are assumed to win in declared order, which the service neither reports nor changes. "
            "Make them match different requests."
        )
        findings.warn(places[key], "url" if key.url else "domain", message)


def _overlaps(router: Router, keys: Collection[Key]) -> Iterator[tuple[Key, Key, ProofResult]]:
    """Yield each overlap that is not ruled out: one of the given rules, its rival, and what both match."""
    budget = Budget()
    first_of = {router.shapes[key].host: key for key in reversed(list(keys)) if key in router.shapes}
    regex_hosts = [host for host in router.groups if host.kind is HostKind.REGEX]
    for one, other in combinations(regex_hosts, 2):
        if (one in first_of or other in first_of) and not (shared := find_host([one, other], (), budget)).no:
            mine, theirs = (other, one) if other in first_of else (one, other)
            example = f"the host {shared.witness}" if shared.yes else None
            yield first_of[mine], min(router.groups[theirs]), shared._replace(witness=example)
    for host in first_of:
        regexes = [(key, path) for key, path in router.groups[host].items() if path.kind is PathKind.REGEX]
        for key, rival, shared in _among(regexes, keys, budget):
            example = shared.witness and url_of(find_host([host]).witness or UNKNOWN_HOST, shared.witness)
            yield key, rival, shared._replace(witness=example)


def _among(
    regexes: list[tuple[Key, PathShape]], keys: Collection[Key], budget: Budget
) -> Iterator[tuple[Key, Key, ProofResult]]:
    for first, second in rival_pairs([path for _key, path in regexes]):
        (earlier, one), (later, other) = regexes[first], regexes[second]
        if (later in keys or earlier in keys) and not (shared := find_path([one, other], (), budget)).no:
            yield (later, earlier, shared) if later in keys else (earlier, later, shared)


def outranked_by_order(shapes: Mapping[Key, Shape]) -> dict[Key, tuple[Key, ...]]:
    """Find for each new rule the later ones that may match its requests and rank the same.

    'shapes' is in declared order.
    """
    regex_paths: dict[HostShape, list[Key]] = defaultdict(list)
    regex_hosts: dict[HostShape, Key] = {}
    for key, (host, path) in shapes.items():
        if path.kind is PathKind.REGEX:
            regex_paths[host].append(key)
        if host.kind is HostKind.REGEX:
            regex_hosts.setdefault(host, key)
    budget = Budget()
    hosts = (pair for pair in combinations(regex_hosts, 2) if not find_host(pair, (), budget).no)
    pairs = [(regex_hosts[one], regex_hosts[other]) for one, other in hosts]
    for keys in regex_paths.values():
        paths = [shapes[key].path for key in keys]
        for one, other in rival_pairs(paths):
            if may_overlap(paths[one], paths[other], budget):
                pairs.append((keys[one], keys[other]))
    outranked: dict[Key, list[Key]] = defaultdict(list)
    for earlier, later in pairs:
        outranked[earlier].append(later)
    return {key: tuple(sorted(later)) for key, later in outranked.items()}
