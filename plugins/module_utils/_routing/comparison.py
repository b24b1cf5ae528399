# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the requests that two routers send to different rules."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from .._model.rules import Key
from .._model.shapes import HostKind, HostShape, PathShape
from .classes import HostClasses, PathClasses, ProofState
from .request import request_for, url_of
from .router import NO_HOST, Route, Router

Pair = tuple["Key | None", "Key | None"]


class Move(NamedTuple):
    """A request that goes from one rule to another. Where a route is in doubt, that rule is its first candidate."""

    request: str
    before: Route
    after: Route

    @property
    def pair(self) -> Pair:
        return self.before.key, self.after.key

    @property
    def certain(self) -> bool:
        return self.before.certain and self.after.certain

    def view(self) -> dict[str, Any]:
        view = {
            "request": self.request,
            "before": self.before.key.view() if self.before.key else None,
            "after": self.after.key.view() if self.after.key else None,
            "certain": self.certain,
        }
        if not self.certain:
            view["reason"] = f"cannot tell: {self.after.doubt or self.before.doubt}"
        return view


def moved_pairs(before: Route, after: Route) -> list[Pair]:
    """Return the rules between which a request with these routes may move, the likeliest first.

    Two rules that are candidates both before and after keep their order, so nothing moves between them.
    """
    pairs = product(before.keys, after.keys)
    return [(old, new) for old, new in pairs if old not in after.keys or new not in before.keys]


def _with_first_key(route: Route, key: Key | None) -> Route:
    return route._replace(keys=tuple(dict.fromkeys([key, *route.keys])))


def _domains(router: Router) -> dict[HostShape, Key]:
    """Map each domain to its first rule, which is named if the domain cannot be decided."""
    return {host: next(iter(paths)) for host, paths in router.groups.items()}


def _paths_of(router: Router, host: HostShape | None, with_hostless: bool) -> dict[Key, PathShape]:
    own = router.groups[host] if host else {}
    return own | router.groups.get(NO_HOST, {}) if with_hostless else own


class _HostClass(NamedTuple):
    """A class of hosts: a witness, and the domains that may take it."""

    witness: str
    before: tuple[HostShape | None, ...]
    after: tuple[HostShape | None, ...]


class Comparison:
    """Compares two routers. It remembers the classes of requests that it has worked out so far."""

    def __init__(self, before: Router, after: Router) -> None:
        self._before, self._after = before, after
        self._about_hosts = ProofState()
        self._paths: dict[tuple[HostShape | None, HostShape | None, tuple[bool, ...]], PathClasses | None] = {}

    @cached_property
    def _hosts(self) -> list[_HostClass]:
        classes: dict[object, _HostClass] = {}
        witnesses = HostClasses(_domains(self._before), _domains(self._after)).witnesses(self._about_hosts)
        for host in witnesses:
            found = _HostClass(host, self._before.hosts.match(host).shapes, self._after.hosts.match(host).shapes)
            classes.setdefault(found[1:], found)
        return list(classes.values())

    @cached_property
    def _hosts_by_domain(self) -> dict[str, list[_HostClass]]:
        by_domain = defaultdict(list)
        for hosts in self._hosts:
            sides = (self._before, hosts.before), (self._after, hosts.after)
            groups = [router.groups[shape] for router, shapes in sides for shape in shapes if shape]
            for domain in {key.domain for group in groups for key in group}:
                by_domain[domain].append(hosts)
        return by_domain

    @cached_property
    def _changed_domains(self) -> set[str]:
        old, new = self._before.groups, self._after.groups
        changed = (host for host in old.keys() | new.keys() if old.get(host) != new.get(host))
        return {key.domain for host in changed for groups in (old, new) for key in groups.get(host, ())}

    def _path_classes(
        self, old: HostShape | None, new: HostShape | None, hostless: tuple[bool, ...]
    ) -> PathClasses | None:
        """Divide two domains' paths; None if they are equal. 'hostless' says which sides get domainless rules."""
        if (old, new, hostless) not in self._paths:
            before, after = _paths_of(self._before, old, hostless[0]), _paths_of(self._after, new, hostless[1])
            self._paths[old, new, hostless] = None if before == after else PathClasses(before, after)
        return self._paths[old, new, hostless]

    def moves(
        self, inquiry: ProofState, domain: str = "", focus: Key | None = None, unserved: bool = False
    ) -> Iterator[Move]:
        """Yield at least one request for each pair of rules. At the end, the inquiry has what was left open.

        'domain' keeps to the hosts that this domain may take, and 'focus' to the moves from and to one rule.
        'unserved' adds the requests that no rule takes before.
        """
        domain = focus.domain if focus else domain
        has_hostless = NO_HOST in self._before.groups or NO_HOST in self._after.groups
        for hosts in self._hosts_by_domain.get(domain, []) if domain else self._hosts:
            for old, new in product(hosts.before, hosts.after):
                # Two domains that are candidates on both sides keep their order.
                if old != new and old in hosts.after and new in hosts.before:
                    continue
                if old is None and not unserved and not has_hostless:
                    continue
                # A rule without a domain is a candidate beside a domain's own, and need not hide them or their 404.
                for hostless in product((True, False) if has_hostless else (False,), repeat=2):
                    classes = self._path_classes(old, new, hostless)
                    if classes and (focus is None or focus in classes):
                        for path in classes.witnesses(inquiry, focus):
                            yield from self._moves_of(hosts.witness, path, focus, unserved)
        self._pass_on_open_hosts(inquiry, domain)

    def _pass_on_open_hosts(self, inquiry: ProofState, domain: str) -> None:
        """Report each undecided domain that matters: it changes, or another domain comes or goes around it."""
        if not self._about_hosts.undecided:
            return
        old, new = self._before.groups, self._after.groups
        shifted = [host for host in old.keys() ^ new.keys() if host.kind is not HostKind.EXACT]
        shifted_domains = {key.domain for host in shifted for key in old.get(host) or new[host]}
        for key, reason in self._about_hosts.undecided:
            own = key.domain if key else domain
            if domain:
                matters = domain in shifted_domains or (domain == own and own in self._changed_domains)
            else:
                matters = bool(shifted) or not own or own in self._changed_domains
            if matters:
                inquiry.leave_open(key, reason)

    def _moves_of(self, host: str, path: str, focus: Key | None, unserved: bool) -> Iterator[Move]:
        request = request_for(host, path)
        before, after = self._before.route(request), self._after.route(request)
        for old, new in moved_pairs(before, after):
            if (old or unserved) and (focus is None or focus in (old, new)):
                yield Move(url_of(host, path), _with_first_key(before, old), _with_first_key(after, new))
