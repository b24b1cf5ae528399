# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Make before break where backends are bound to rules, from every state that a run can meet."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._apply.schedules.binding import BindingAdapter, BindingSchedule
from ansible_collections.l7lb.cloud.plugins.module_utils._apply.steps import StoppedError
from ansible_collections.l7lb.cloud.plugins.module_utils._config.scope import Policy
from ansible_collections.l7lb.cloud.plugins.module_utils._model.rules import (
    CREATE_FAILED,
    CREATING,
    UNHEALTHY,
    UNKNOWN,
    parked,
)
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb.dialect import BMLB
from ansible_collections.l7lb.cloud.tests.unit.support.plans import (
    Builder,
    absent,
    backend,
    call,
    check_each_state,
    declared,
    in_words,
    key,
)

build = Builder(BMLB)
rule, listener = build.rule, build.listener
PARKED = parked(key("a.com /new"))


class WordsAdapter(BindingAdapter):
    dialect = BMLB
    _balancers = _listeners = _read = listener_api = None  # a schedule never reads

    def create(self, listener, rules):
        return call("create", *(rule.key for rule in rules))

    def modify(self, listener, pairs):
        return call("modify", *(f"{live.key} to {new.key}" for live, new in pairs))

    def delete(self, listener, rules):
        return call("delete", *(rule.key for rule in rules))

    def delete_domain(self, listener, domain, rules):
        return call("delete domain", domain)

    def bind(self, listener, rule, backends):
        return [call("bind", rule.key, *backends)]

    def reweight(self, listener, rule, weights):
        return [call("reweight", rule.key, *weights, *weights.values())]

    def unbind(self, listener, rule, addresses):
        return [call("unbind", rule.key, *addresses)]


def schedule_for(live, *rules, **policy):
    return BindingSchedule(WordsAdapter(None), build.plan(live, *rules, **policy), Policy(**policy))


def root(hosts, **more):
    return listener(rule("a.com /", hosts), **more)


def test_a_swap_binds_waits_and_then_unbinds():
    check_each_state(
        schedule_for(root([1]), declared("a.com /", [2])),
        (root([1]), ["bind a.com / host2"]),
        (root({1: backend(), 2: backend(UNKNOWN)}), ["wait for health: a.com /: host2:80 (unknown)"]),
        (root([1, 2]), ["unbind a.com / host1"]),
        (root([2]), []),
    )


def test_a_new_rule_is_parked_until_it_serves_and_the_old_one_goes_last():
    old, new = rule("a.com /", [1]), rule("a.com /new", [2], created_as=PARKED)
    schedule = schedule_for(listener(old), absent("a.com /"), declared("a.com /new", [2]))
    stages = [
        (listener(old), [f"create {PARKED}"]),
        (listener(old, rule(PARKED, status=CREATING)), ["wait for the service: a.com /new: its status is creating"]),
        (listener(old, rule(PARKED)), [f"bind {PARKED} host2"]),
        (listener(old, rule(PARKED, {2: backend(UNHEALTHY)})), ["wait for health: a.com /new: host2:80 (unhealthy)"]),
        (listener(old, rule(PARKED, [2])), [f"modify {PARKED} to a.com /new"]),
        (listener(old, new), ["delete a.com /"]),
        (listener(new), []),
    ]
    check_each_state(schedule, *stages)
    assert [schedule.writes_left(live) for live, _step in stages] == [4, 3, 3, 2, 2, 1, 0]


def test_weights_rise_before_others_fall():
    def weighing(first, second):
        return root({1: backend(weight=first), 2: backend(weight=second)})

    check_each_state(
        schedule_for(weighing(10, 0), declared("a.com /", {1: 0, 2: 10})),
        (weighing(10, 0), ["reweight a.com / host2 10"]),
        (weighing(10, 10), ["reweight a.com / host1 0"]),
        (weighing(0, 10), []),
    )


def test_a_backend_that_only_joins_is_not_waited_for():
    schedule = schedule_for(root([1]), declared("a.com /", [1, 2]))
    assert schedule.next(root({1: backend(), 2: backend(UNHEALTHY)})) == []


def test_a_failed_create_is_deleted_and_tried_again():
    failed = listener(rule("a.com /", status=CREATE_FAILED))
    schedule = schedule_for(failed, declared("a.com /", [1]))
    check_each_state(schedule, (failed, ["delete a.com /"]), (listener(), ["create a.com /"]))


def test_a_full_quota_of_rules_deletes_first():
    full = listener(rule("a.com /old"), limits={"paths": 1})
    schedule = schedule_for(full, declared("a.com /new"), absent("a.com /old"))
    check_each_state(schedule, (full, ["delete a.com /old"]), (listener(), ["create a.com /new"]))


def test_a_full_quota_of_backends_swaps_one_at_a_time():
    def full(hosts):
        return root(hosts, limits={"backends": 2})

    check_each_state(
        schedule_for(full([1, 2]), declared("a.com /", [3, 4])),
        (full([1, 2]), ["unbind a.com / host1"]),
        (full([2]), ["bind a.com / host3"]),
        (full({2: backend(), 3: backend(UNKNOWN)}), ["wait for health: a.com /: host3:80 (unknown)"]),
        (full([2, 3]), ["unbind a.com / host2"]),
        (full([3]), ["bind a.com / host4"]),
    )


def test_a_domain_goes_whole_unless_someone_has_added_a_rule():
    check_each_state(
        schedule_for(root([1]), absent("a.com /")),
        (root([1]), ["delete domain a.com"]),
        (listener(rule("a.com /", [1]), rule("a.com /theirs")), ["delete a.com /"]),
        (listener(empty_domains={"a.com"}), ["delete domain a.com"]),
        (listener(), []),
    )


def test_creates_go_in_batches_until_batches_are_found_not_to_work():
    schedule = schedule_for(listener(), *(declared(f"a.com /{name}") for name in "xyz"), batch_size=2)
    assert in_words(schedule.next(listener())) == ["create a.com /x a.com /y", "create a.com /z"]
    schedule.batches_work = False
    assert in_words(schedule.next(listener())) == ["create a.com /x", "create a.com /y", "create a.com /z"]


def test_it_stops_when_the_rule_is_gone():
    with pytest.raises(StoppedError, match="someone else has deleted"):
        schedule_for(root([1, 2]), declared("a.com /", [2])).next(listener())


def test_a_serving_backend_stays_while_the_declared_one_is_dead():
    step = schedule_for(root([1, 2]), declared("a.com /", [2])).next(root({1: backend(), 2: backend(UNHEALTHY)}))
    assert in_words(step) == ["wait for health: a.com /: host2:80 (unhealthy)"]


@pytest.mark.parametrize(
    ("min_healthy", "step"),
    [
        (1, "wait for health: a.com /old: the backends of a.com /, which gets its requests"),
        (0, "delete a.com /old"),
        ("0%", "delete a.com /old"),
    ],
)
def test_a_rule_waits_for_its_heir_unless_min_healthy_asks_for_none(min_healthy, step):
    live = listener(rule("a.com /", {1: backend(UNHEALTHY)}), rule("a.com /old", [2]))
    schedule = schedule_for(live, declared("a.com /", [1]), absent("a.com /old"), min_healthy=min_healthy)
    assert in_words(schedule.next(live)) == [step]
