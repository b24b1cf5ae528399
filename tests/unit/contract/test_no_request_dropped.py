# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""After every single write: a request that is served before the run and after it is served now."""

from __future__ import annotations

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ansible_collections.l7lb.cloud.tests.unit.support import strategies, sweeps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import is_stray, served

# The gaps that the service leaves and the plan states, with the domain whose requests they concern.
STATED_GAP = re.compile(r"the rules of (\S+) go one at a time|refused to delete (\S+)")


class Watch:
    """Records what is served after each write. Backends turn healthy only some seconds after they are bound."""

    def __init__(self, cloud, live, reading):
        self.cloud = cloud
        cloud.sandbox.on_change = None
        cloud.seed(live, **reading)
        cloud.sandbox.set_health("*", "healthy", after=4)
        cloud.clock.sleep(5)
        rules = cloud.listener()["rules"]
        self.before = {one: by for one, by in served(cloud).items() if not is_stray(cloud.provider, rules, one[0])}
        self.steps = []
        self.stated = set()
        cloud.sandbox.on_change = lambda: self.steps.append(served(cloud))

    def run(self, task):
        result = self.cloud.attempt(**task)
        self.stated.update(domain for found in STATED_GAP.findall(notes(result)) for domain in found)
        self.cloud.clock.sleep(5)
        return result

    def check(self):
        after = served(self.cloud)
        promised = {r for r in self.before.keys() & after.keys() if not {self.before[r], after[r]} & self.stated}
        # A stated gap excuses only requests that change their domain.
        promised |= {r for r in self.before.keys() & after.keys() if self.before[r] == after[r]}
        for number, step in enumerate(self.steps, 1):
            assert not promised - step.keys(), f"dropped at write {number}"
        return len(promised)


@pytest.mark.slow
@pytest.mark.sweep
def test_requests_are_served_at_each_step_also_when_the_run_stops_and_is_run_again(provider_cloud):
    cloud = provider_cloud
    checked = {} if cloud.provider == "ucloud_alb" else {"health_check": st.just(True)}
    rule_sets = strategies.rule_sets(cloud, checked | {"backends": strategies.backends(cloud, 1)}, settings=False)
    anchor = cloud.checked("first.example", "/", [1])
    two_stops = st.lists(st.integers(1, 12), min_size=2, max_size=2)
    stop_lists = two_stops.map(lambda stops: sweeps.cases(stops[:1], stops[1:]))
    promises = []

    @given(rule_sets, rule_sets, strategies.readings(cloud), stop_lists)
    def holds(live, declared, reading, stops):
        task = {"rules": [anchor, *declared], "purge": True, "purge_scope": "listener", "wait_timeout": 20}
        watch = Watch(cloud, [anchor, *live], reading)
        result = watch.run(task)
        if result.get("failed"):
            assert {problem["field"] for problem in result["problems"]} <= {"min_serving", "backends", "url", "domain"}
            assert watch.steps == []
            return
        promises.append(watch.check() * len(watch.steps))
        final, writes = cloud.snapshot(), len(cloud.writes)
        for stop in {stop % writes + 1 for stop in stops} if writes else ():
            watch = Watch(cloud, [anchor, *live], reading)
            cloud.sandbox.inject("throttled", at=stop, writes_only=True, times=0)
            assert watch.run(task)["failed"]
            cloud.sandbox.clear_faults()
            rerun = watch.run(task)
            assert not rerun.get("failed"), rerun["msg"]
            assert cloud.snapshot() == final
            watch.check()

    holds()
    assert sum(promises) > 4 * settings.default.max_examples, "the generated runs must put served requests at risk"


def test_replacing_all_backends_survives_a_stop_at_each_write(cloud):
    live = [
        cloud.checked("a.com", "/", [1, 2]),
        cloud.checked("a.com", "/a", [cloud.host(1, weight=50), cloud.host(2, weight=1)]),
    ]
    rules = [
        cloud.rule("a.com", "/", [3, 4]),
        cloud.rule("a.com", "/a", [cloud.host(1, weight=1), cloud.host(2, weight=50)]),
        cloud.checked("a.com", "/a/b", [5]),
    ]
    watch = Watch(cloud, live, {})
    watch.run({"rules": rules})
    final = cloud.snapshot()
    for stop in range(1, len(cloud.writes) + 1):
        watch = Watch(cloud, live, {})
        cloud.sandbox.inject("throttled", at=stop, writes_only=True, times=0)
        assert watch.run({"rules": rules, "wait_timeout": 20})["failed"]
        cloud.sandbox.clear_faults()
        watch.run({"rules": rules})
        assert cloud.snapshot() == final and watch.check()


def test_a_run_is_not_stopped_by_what_its_own_new_rules_serve(bmlb):
    idle = bmlb.checked("x.a.com", "/a", [bmlb.host(2, weight=0)])
    bmlb.seed([bmlb.checked("first.example", "/", [1])])
    rules = [bmlb.rule("*.a.com", "/a/b", [4]), bmlb.rule("b.com", "/", [3]), idle]
    assert {change["status"] for change in bmlb.apply(rules=rules)["changes"]} == {"done"}
