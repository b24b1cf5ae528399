# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Histories in which domains come and go under a wildcard and a default domain, and paths are closed."""

from __future__ import annotations

from dataclasses import replace

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import (
    ABSENT,
    ANY_HOST,
    BARE,
    CLOSED,
    PHP,
    SUBDOMAIN,
    TWIN,
    WILDCARD,
)
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import HOSTS, Author
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Route


class DomainAuthor(Author):
    """Draws the steps of the rules' family, with changes to other domains in place of most syncs and undos."""

    def __init__(self, seed):
        super().__init__(seed)
        shares = {(WILDCARD, "/"): 0.8, (WILDCARD, "/api"): 0.3, (SUBDOMAIN, "/"): 0.2}
        if self.api != "clb":
            shares[ANY_HOST, "/"] = 0.5
        self.at_first = {place: self.weights(HOSTS[:3]) for place, share in shares.items() if self.chance(share)}
        if (WILDCARD, "/") in self.at_first and self.chance(0.5):
            self.at_first[WILDCARD, "/admin/"] = CLOSED
        # What the steps so far would leave, if none were refused.
        self.declared = dict(self.at_first)

    def history(self):
        return replace(super().history(), other_rules=self.at_first)

    def sync(self):
        return super().sync() if self.chance(0.1) else self.route()

    def undo(self):
        return super().undo() if self.chance(0.1) else self.route()

    def console(self):
        return super().console() if self.chance(0.3) else self.route()

    def route(self):
        edits = self.pick(self.new_domain, self.new_domain, self.new_path, self.closing, self.deletion)()
        # On Tencent only its declaration tells that a rule is closed.
        closed = {place: CLOSED for place, one in self.declared.items() if one == CLOSED and place in self.at_first}
        self.declared = {place: one for place, one in (self.declared | edits).items() if one != ABSENT}
        # BMLB cannot give answered requests to a new domain without a gap.
        risks = {"gap": 0.6 if self.api.startswith("bmlb") else 0.05, "unserved": 0.05}
        allow = tuple(risk for risk, share in risks.items() if self.chance(share))
        return Route(**self.common(), rules=closed | edits, purge=self.chance(0.1), allow=allow)

    def backends(self):
        return BARE if self.chance(0.2) else self.weights(self.pick(HOSTS[:3], HOSTS))

    def new_domain(self):
        domain = self.pick(TWIN, SUBDOMAIN, SUBDOMAIN, WILDCARD)
        closed = {(domain, "/admin/"): CLOSED} if self.chance(0.3) else {}
        paths = self.pick(["/"], ["/"], ["/api"], ["/api", "/"], ["/api", "/img"])
        return closed | {(domain, path): self.backends() for path in paths}

    def new_path(self):
        return {(self.domain(), self.pick("/api", "/img", "/admin/help", PHP, PHP)): self.backends()}

    def closing(self):
        return {(self.domain(), self.pick("/admin/", "/admin/", "/api")): CLOSED}

    def deletion(self):
        domain, is_whole = self.domain(), self.chance(0.6)
        places = [place for place in self.declared if place[0] == domain] or [(domain, "/")]
        return dict.fromkeys(places if is_whole else [self.pick(*places)], ABSENT)

    def domain(self):
        return self.pick(WILDCARD, *(domain for domain, _path in self.declared if domain != ANY_HOST))
