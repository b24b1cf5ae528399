# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Make before break where rules name a listener's targets, from every state that a run can meet."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._apply.schedules.targets import TargetAdapter, TargetSchedule
from ansible_collections.l7lb.cloud.plugins.module_utils._config.scope import Policy
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import Findings
from ansible_collections.l7lb.cloud.plugins.module_utils._model.rules import UNHEALTHY, UNKNOWN
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.guards import run_guards
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.plan import Plan
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.replanning import remaining_plan
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.dialect import UCLOUD_ALB
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.settings import WEIGHTED
from ansible_collections.l7lb.cloud.tests.unit.support.plans import (
    Builder,
    absent,
    backend,
    call,
    check_each_state,
    declared,
    in_words,
)

build = Builder(UCLOUD_ALB)


class WordsAdapter(TargetAdapter):
    dialect = UCLOUD_ALB
    _balancers = _listeners = _read = listener_api = None  # a schedule never reads

    def add_targets(self, listener, backends):
        return [call("add", *backends)]

    def switch(self, listener, addresses, enabled):
        return [call("enable" if enabled else "disable", *addresses)]

    def remove(self, listener, addresses):
        return [call("remove", *addresses)]

    def create(self, listener, rule):
        return call("create", rule.key, *rule.backends)

    def update(self, listener, live, new):
        return call("update", live.key, *new.backends)

    def delete(self, listener, rule):
        return call("delete", rule.key)


def state(rules, targets, **more):
    """'rules' maps each rule's name to its hosts."""
    facts = {"scheduler": WEIGHTED, "health_check": True}
    return build.listener(*map(build.rule, rules, rules.values()), targets=targets, facts=facts, **more)


def schedule_for(live, *rules):
    return TargetSchedule(WordsAdapter(None), build.plan(live, *rules), Policy())


def host_schedule(host_state, number, live):
    [schedule] = WordsAdapter(None).schedules(build.host_plan(host_state, number, live), Policy())
    return schedule


def test_a_swap_adds_the_target_waits_and_then_rewrites_the_rule():
    start = state({"a.com": [1]}, [1])
    check_each_state(
        schedule_for(start, declared("a.com", {2: 10})),
        (start, ["add host2"]),
        (state({"a.com": [1]}, {1: backend(), 2: backend(UNKNOWN)}), ["wait for health: a.com: host2:80 (unknown)"]),
        (state({"a.com": [1]}, [1, 2]), ["update a.com host2"]),
        (state({"a.com": [2]}, [1, 2]), []),
    )


def test_a_new_rule_serves_before_the_one_that_it_replaces_goes():
    old, new = {"a.com ^/": [1]}, {"a.com ^/new": [2]}
    schedule = schedule_for(state(old, [1]), absent("a.com ^/"), declared("a.com ^/new", {2: 10}))
    stages = [
        (state(old, [1]), ["add host2"]),
        (state(old, {1: backend(), 2: backend(UNHEALTHY)}), ["wait for health: a.com ^/new: host2:80 (unhealthy)"]),
        (state(old, [1, 2]), ["create a.com ^/new host2"]),
        (state(old | new, [1, 2]), ["delete a.com ^/"]),
        (state(new, [1, 2]), []),
    ]
    check_each_state(schedule, *stages)
    assert [schedule.writes_left(live) for live, _step in stages] == [3, 2, 2, 1, 0]


def test_rules_that_take_no_served_request_do_not_wait_and_the_first_declared_is_created_last():
    live = state({}, {1: backend(UNHEALTHY)})
    schedule = schedule_for(live, declared("a.com", [1]), declared("b.com", [1]))
    assert in_words(schedule.next(live)) == ["create b.com host1", "create a.com host1"]


def test_a_full_quota_of_rules_deletes_first():
    full = state({"a.com": [1]}, [1], limits={"rules": 1})
    schedule = schedule_for(full, declared("b.com", [1]), absent("a.com"))
    check_each_state(schedule, (full, ["delete a.com"]), (state({}, [1]), ["create b.com host1"]))


def test_a_host_leaves_its_rules_before_it_leaves_the_listener():
    start = state({"a.com": [1, 2]}, [1, 2])
    check_each_state(
        host_schedule("absent", 1, start),
        (start, ["update a.com host2"]),
        (state({"a.com": [2]}, [1, 2]), ["remove host1"]),
        (state({"a.com": [2]}, [2]), []),
    )


def test_a_drain_and_a_restore_switch_the_target_once_for_all_its_rules():
    on, off = (
        state({"a.com": hosts, "b.com": hosts}, hosts) for hosts in ([1, 2], {1: backend(enabled=False), 2: backend()})
    )
    check_each_state(host_schedule("drained", 1, on), (on, ["disable host1"]), (off, []))
    check_each_state(host_schedule("serving", 1, off), (off, ["enable host1"]), (on, []))


@pytest.mark.parametrize("host_state", ["drained", "absent"])
@pytest.mark.parametrize(("partner", "refused"), [(backend(), []), (backend(UNHEALTHY), ["min_serving"])])
def test_what_is_left_is_refused_if_the_other_host_has_died_since_the_plan(host_state, partner, refused):
    schedule, findings = host_schedule(host_state, 1, state({"a.com": [1, 2]}, [1, 2])), Findings()
    hosts = {1: backend(), 2: partner}
    live = state({"a.com": hosts}, hosts)
    remaining = remaining_plan(
        schedule.dialect, schedule.plan, live, schedule.rules_at_work(live), schedule.plan.changes
    )
    run_guards(schedule.dialect, Plan((remaining,)), schedule.policy, (), findings)
    assert [problem.field for problem in findings.errors] == refused
