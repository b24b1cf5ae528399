# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Over generated changes with default options, with a client that asks through nginx after every write.

Either the run is refused with no write, or no request fails that the user did not ask to end, and none gets past a closed rule.
"""

from __future__ import annotations

import random
from collections import Counter
from typing import NamedTuple

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support import matcher, sweeps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of
from ansible_collections.l7lb.cloud.tests.unit.support.traffic import outcome, url_of, with_traffic

SEEDS = sweeps.cases(range(36), range(36, 360))
# The listener on port 80 is changed, and its redirects lead to the one on port 443.
PORT = 80
MAIN, WILDCARD, ANY_HOST = "a.com", "*.a.com", "_"
PHP = r"[.]php$"
REQUESTS = [
    (host, path)
    for host in (MAIN, "www.a.com", "shop.a.com", "b.org")
    for path in ("/", "/api/x", "/v2/x", "/admin/x.php", "/admin/help")
]


class Change(NamedTuple):
    """A task, and what it asks for."""

    module: str
    options: dict
    # The domain and url of the rules that it deletes, renames or closes.
    ended: set
    # Of the rules that are closed after it.
    closed: set


class Answer(NamedTuple):
    """What became of a request, and the domain and url of the rule that the matcher gives it to."""

    outcome: int | str
    rule: tuple | None

    @property
    def is_good(self):
        return isinstance(self.outcome, int) or self.outcome in ("status 301", "status 307")


class Author:
    """Draws a small site, and one change to it. The seed's number says of which kind the change is."""

    def __init__(self, cloud, seed):
        self.cloud = cloud
        self.random = random.Random(seed)
        kinds = [self.new_domain, self.bare_rule, self.closing, self.new_domain, self.new_path, self.deletion]
        kinds += [self.rename, self.swap, self.redirect if cloud.provider == "clb" else self.new_domain]
        self._draw = kinds[seed % len(kinds)]
        # On UCloud the later of two rules wins.
        shares = {(MAIN, "/"): 1, (MAIN, "/api"): 0.5, (MAIN, PHP): 0.3, (WILDCARD, "/"): 0.6, (WILDCARD, "/api"): 0.4}
        shares[ANY_HOST, "/"] = 0 if cloud.provider == "clb" else 0.4
        self.serving = [place for place, share in shares.items() if self.chance(share)]
        closable = [domain for domain, path in self.serving if path == "/" and (domain, PHP) not in self.serving]
        self.closed = [(domain, "/admin/") for domain in closable if domain != ANY_HOST and self.chance(0.5)]

    def chance(self, share):
        return self.random.random() < share

    def pick(self, *choices):
        return self.random.choice(choices)

    def key(self, domain, path):
        is_ucloud = self.cloud.provider == "ucloud_alb"
        if is_ucloud and domain == ANY_HOST:
            return {"domain": domain}
        if path == PHP:
            return {"domain": domain, "url": PHP if is_ucloud else f"~{PHP}"}
        return self.cloud.rule(domain, path)

    def rule(self, place, hosts):
        rule = self.cloud.checked(*place, hosts)
        del rule["url"]
        return rule | self.key(*place)

    def site(self):
        rules = [self.rule(place, [1]) for place in self.serving]
        if self.cloud.provider == "clb" and self.chance(0.3):
            rules[-1] |= {"redirect": {"listener": 443, "domain": MAIN, "url": "/"}} | self.pick({}, {"backends": []})
        refusal = {"fixed_response": {"status": 403}} if self.cloud.provider == "ucloud_alb" else {}
        return rules + [self.key(*place) | refusal for place in self.closed]

    def change(self):
        return self._draw()

    def task(self, rules=(), closes=(), deletes=()):
        """As a rules file does, it declares the rules that are closed already: on Tencent nothing else marks them."""
        closed = [place for place in dict.fromkeys([*self.closed, *closes]) if place not in deletes]
        entries = [self.key(*place) | {"closed": True} for place in closed]
        entries += [*rules, *(self.key(*place) | {"state": "absent"} for place in deletes)]
        return Change("forward_rule", {"rules": entries}, self.keys([*closes, *deletes]), self.keys(closed))

    def keys(self, places):
        return {key_of(self.key(*place)) for place in places}

    def old_place(self):
        return self.pick(*(place for place in self.serving if place[0] != ANY_HOST))

    def new_domain(self):
        domains = [
            domain for domain in ("www.a.com", "shop.a.com", "b.org", WILDCARD) if domain not in dict(self.serving)
        ]
        domain, paths = self.pick(*domains), self.pick(["/"], ["/"], ["/api"], ["/api", "/"], ["/api", "/v2"])
        rules = [self.rule((domain, path), [2]) for path in paths]
        if self.cloud.provider == "clb" and self.chance(0.2):
            rules = [rule | {"default_domain": True} for rule in rules]
        return self.task(rules, closes=[(domain, "/admin/")] if self.chance(0.3) else [])

    def bare_rule(self):
        return self.task([self.rule((self.pick(MAIN, WILDCARD, "shop.a.com", "b.org"), "/v2"), None)])

    def new_path(self):
        return self.task([self.rule((self.old_place()[0], self.pick("/v2", "/admin/help", PHP, PHP)), [2])])

    def closing(self):
        return self.task(
            closes=[(self.pick(self.old_place()[0], MAIN, "shop.a.com"), self.pick("/admin/", "/admin/", "/api"))]
        )

    def deletion(self):
        places = [place for place in (*self.serving, *self.closed) if place[0] != ANY_HOST]
        chosen = self.pick(*places)
        return self.task(deletes=[place for place in places if place[0] == chosen[0]] if self.chance(0.5) else [chosen])

    def rename(self):
        old = self.old_place()
        if self.cloud.provider == "bmlb":
            return Change(
                "forward_location", self.key(*old) | {"new_url": "/v2"}, self.keys([old]), self.keys(self.closed)
            )
        return self.task([self.rule((old[0], "/v2"), [1])], deletes=[old])

    def swap(self):
        return self.task([self.rule(self.pick(*self.serving), self.pick([2], [2, 3], [1, 2], []))])

    def redirect(self):
        target = {"listener": 443, "domain": MAIN, "url": "/", "code": self.pick(301, 307)}
        place = self.pick(self.serving[-1], (MAIN, "/v2"), ("shop.a.com", "/"), ("www.a.com", "/api"))
        return self.task([self.rule(place, None) | {"redirect": self.pick(target, target, False)}])


def ask(cloud, url, requests):
    rules = cloud.listener(PORT)["rules"]
    routes = {request: matcher.rule_for(cloud.provider, rules, *request) for request in requests}
    return {request: Answer(outcome(url, *request), rule and key_of(rule)) for request, rule in routes.items()}


def prefix_of(rule):
    return (rule[1] or "").removeprefix("^")


def faults_in(change, before, step):
    """Say which requests have fared worse since the run began, though the user did not ask for that."""
    for request, old in before.items():
        new = step[request]
        if old.is_good and not new.is_good and old.rule not in change.ended and new.rule not in change.closed:
            yield f"{request} fails: {old} became {new}"
        was_closed = not old.is_good and old.rule in change.closed
        if was_closed and new.is_good and not prefix_of(new.rule).startswith(prefix_of(old.rule)):
            yield f"{request} gets past a closed rule: {old} became {new}"


def leaks_in(change, after):
    """Say which requests for a closed path are answered in the end, by a rule of its domain that is not inside it."""
    for (host, path), answer in after.items():
        for rule in change.closed if answer.is_good else ():
            is_covered = rule[0] == answer.rule[0] and path.startswith(prefix_of(rule))
            if is_covered and not prefix_of(answer.rule).startswith(prefix_of(rule)):
                yield f"{host}{path} is not closed: {answer}"


def play(cloud, seed):
    """Return how one change went, in a word, and its faults."""
    author = Author(cloud, seed)
    site, change = author.site(), author.change()
    cloud.seed([cloud.rule(MAIN, "/", [9])], others=site, task_seconds=2)
    # A backend is dead for its first seconds in a rule.
    cloud.sandbox.set_health("*", "healthy", after=4)
    cloud.clock.sleep(5)
    url, rules = url_of(cloud, PORT), cloud.listener(PORT)["rules"]
    requests = [request for request in REQUESTS if not matcher.is_stray(cloud.provider, rules, request[0])]
    before, steps = ask(cloud, url, requests), []
    assert before[MAIN, "/"].is_good

    cloud.sandbox.on_change = lambda: steps.append(ask(cloud, url, requests))
    result = cloud.run(change.module, listener=PORT, **change.options)
    cloud.sandbox.on_change = None

    if result.get("failed"):
        faults = [f"it fails after {cloud.writes}: {result['msg']}"] if cloud.writes else []
        verdict = "refused for a risk" if "set allow: [" in result["msg"] else "refused"
    else:
        cloud.clock.sleep(5)
        after = ask(cloud, url, requests)
        faults = [fault for step in (*steps, after) for fault in faults_in(change, before, step)]
        faults += leaks_in(change, after)
        verdict = "moved requests" if steps and after != before else "moved none"
    return verdict, [f"seed {seed}, {change.options} on {site}: {fault}" for fault in faults[:1]]


@pytest.mark.slow
@pytest.mark.sweep
def test_a_change_is_refused_with_no_write_or_harms_no_request(provider_cloud):
    cloud = with_traffic(provider_cloud)
    played = [play(cloud, seed) for seed in SEEDS]

    faults = [fault for _verdict, found in played for fault in found]
    assert not faults, "\n".join(faults)
    verdicts = Counter(verdict for verdict, _faults in played)
    assert min(verdicts["refused for a risk"], verdicts["moved requests"]) >= len(SEEDS) // 6, verdicts
