# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Sample requests, drawn from the rules themselves, that show where two rules meet."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import product
from urllib.parse import quote

from .._model.rules import Key
from .._model.shapes import HostKind, HostShape, PathKind, PathShape, Shape
from .examples import examples
from .hosts import host_matches, host_pattern
from .patterns import pattern
from .request import Request, as_bytes, parse_request
from .router import Router

_UNKNOWN_HOST = "unknown.invalid"
_HOST = re.compile(r"[\w.-]+")


def path_matches(shape: PathShape, path: str) -> bool | None:
    """Whether a rule's path, taken alone, matches; None if that cannot be told."""
    if shape.kind is PathKind.REGEX:
        return pattern(shape.text, shape.caseless).search(path)
    return path == as_bytes(shape.text) if shape.kind is PathKind.EXACT else path.startswith(as_bytes(shape.text))


def sample_paths(shape: PathShape) -> list[str]:
    """A few request paths that a rule's path matches, or may."""
    if shape.kind is PathKind.REGEX:
        texts = examples(pattern(shape.text, shape.caseless))
        trials = [text if text.startswith("/") else f"/x{text}" if text[:1] == "." else f"/{text}" for text in texts]
        trials += [trial + "/x" for trial in trials[:1] if not trial.endswith("/")]
        return [trial for trial in trials or ["/x"] if path_matches(shape, trial) is not False]
    text = as_bytes(shape.text)
    if not text.startswith("/"):
        return []
    return [text] if shape.kind is PathKind.EXACT else [text, text + ("x" if text.endswith("/") else "/x")]


def shared_paths(one: PathShape, other: PathShape, surely: bool = False) -> list[str]:
    """Paths that both match; unless 'surely', also those for which that cannot be told."""
    if not may_overlap(one, other):
        return []
    mine, theirs = sample_paths(one), sample_paths(other)
    trials = mine + theirs
    if PathKind.REGEX in (one.kind, other.kind):
        for first, second in product(mine[:3], theirs[:3]):
            trials += [first.rstrip("/") + second, second.rstrip("/") + first]
    accepted = (True,) if surely else (True, None)
    return [path for path in trials if path_matches(one, path) in accepted and path_matches(other, path) in accepted]


@lru_cache(maxsize=16384)
def _fixed_ends(shape: PathShape) -> tuple[str, str]:
    """What every matching path starts and ends with."""
    if shape.kind is PathKind.REGEX:
        regex = pattern(shape.text, shape.caseless)
        return regex.prefix, regex.suffix
    return as_bytes(shape.text), ""


def may_overlap(one: PathShape, other: PathShape) -> bool:
    """False only where no path can match both."""
    for exact, rest in ((one, other), (other, one)):
        if exact.kind is PathKind.EXACT:
            return path_matches(rest, as_bytes(exact.text)) is not False
    ends = [*_fixed_ends(one), *_fixed_ends(other)]
    if any(shape.caseless or shape.text.startswith("(?i)") for shape in (one, other)):
        ends = [end.lower() for end in ends]
    head, tail, other_head, other_tail = ends
    heads_agree = head.startswith(other_head) or other_head.startswith(head)
    return heads_agree and (tail.endswith(other_tail) or other_tail.endswith(tail))


def sample_hosts(shape: HostShape, others: Iterable[HostShape] = ()) -> list[str]:
    """Hosts that a domain matches, or may: its own, then those that it shares with other patterns."""
    own = [host for host in _own_hosts(shape) if _HOST.fullmatch(host)]
    if shape.kind is HostKind.EXACT:
        return own
    trials = list(own)
    for other in others:
        if other.kind not in (HostKind.EXACT, HostKind.ANY, HostKind.DEFAULT) and other != shape:
            theirs = sample_hosts(other)
            trials += theirs
            if own and theirs:
                trials += [f"{own[0]}.{theirs[0]}", f"{theirs[0]}.{own[0]}"]
    return [host for host in dict.fromkeys(trials) if host_matches(shape, host) is not False]


def _own_hosts(shape: HostShape) -> list[str]:
    if shape.kind is HostKind.EXACT:
        return [shape.text]
    if shape.kind is HostKind.LEADING:
        return ["sample" + shape.text]
    if shape.kind is HostKind.TRAILING:
        return [shape.text + "invalid"]
    if shape.kind is HostKind.REGEX:
        hosts = [text.encode("latin-1").decode(errors="replace").lower() for text in examples(host_pattern(shape))]
        return [f"x{host}" if host[0] == "." else f"{host}x" if host[-1] == "." else host for host in hosts if host]
    return [_UNKNOWN_HOST]


def url_of(host: str, path: str) -> str:
    return f"http://{host}{quote(path, safe='/~!$&()*+,;=:@', encoding='latin-1')}"


def samples(key: Key, shape: Shape, routers: Sequence[Router]) -> Iterator[tuple[str, Request]]:
    """Requests whose route may depend on a rule: those it matches, where they meet other rules, and its domain's."""
    patterns = dict.fromkeys(host for router in routers for host in router.groups)
    hosts = sample_hosts(shape.host, patterns)
    if any(key in router.groups.get(HostShape(HostKind.DEFAULT, ""), ()) for router in routers):
        hosts.append(_UNKNOWN_HOST)
    for host in dict.fromkeys(hosts):
        for path in dict.fromkeys(_paths_near(shape.path, host, routers)):
            url = url_of(host, path)
            yield url, parse_request(url)


def _paths_near(own: PathShape, host: str, routers: Sequence[Router]) -> Iterator[str]:
    """A rule's own paths, those it shares with its neighbours, and theirs if the host changes domain."""
    yield from sample_paths(own)
    domain_stays = len({router.domain_of(host) for router in routers}) == 1
    if own.kind is PathKind.EXACT and domain_stays:
        return
    groups = [router.groups[shape] for router in routers for shape in router.hosts.match(host).shapes if shape]
    for neighbour in dict.fromkeys(path for group in groups for path in group.values()):
        yield from shared_paths(own, neighbour)
        if not domain_stays:
            yield from sample_paths(neighbour)
