# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What differs between declared rules and a listener's, and what a full quota needs gone first."""

from __future__ import annotations

import copy
from dataclasses import FrozenInstanceError

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.module_utils._model.rules import CREATE_FAILED, Address, parked
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.guards import must_go_first
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.plan import Plan
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb.dialect import BMLB
from ansible_collections.l7lb.cloud.tests.unit.support.plans import (
    Builder,
    absent,
    actions,
    address,
    backend,
    declared,
    key,
)

build = Builder(BMLB)
rule, listener = build.rule, build.listener


def test_creates_and_updates_come_in_declared_order_and_then_deletes():
    live = listener(rule("a.com /old"), rule("a.com /same", [1]), rule("a.com /swap", [1]), rule("b.com /"))
    before = copy.deepcopy(live)
    rules = [absent("a.com /old"), declared("a.com /swap", [2]), declared("a.com /new"), declared("a.com /same", [1])]
    plan = build.plan(live, *rules, absent("a.com /gone"))
    assert actions(plan) == ["update a.com /swap", "create a.com /new", "delete a.com /old"]
    assert (plan.unchanged, plan.unmanaged) == (2, (key("b.com /"),))
    assert sorted(map(str, plan.outcome)) == ["a.com /new", "a.com /same", "a.com /swap", "b.com /"]
    assert live == before


def test_an_update_holds_only_what_differs():
    live = listener(rule("a.com /", [1, 2, 3], settings={"balance_mode": "ip_hash"}))
    [change] = build.plan(live, declared("a.com /", {1: 10, 2: 5, 4: 10}, {"session_expire": 60})).changes
    assert (change.settings, change.after.settings["balance_mode"]) == ({"session_expire": 60}, "ip_hash")
    assert list(change.backends) == [address(2), address(4)]
    assert (change.joining, change.leaving) == ([address(4)], [address(3)])


def test_omitted_backends_stay_and_an_empty_list_unbinds_them():
    live = listener(rule("a.com /", [1]))
    assert actions(build.plan(live, declared("a.com /"))) == []
    assert [change.leaving for change in build.plan(live, declared("a.com /", [])).changes] == [[address(1)]]


def test_keep_weights_spares_only_the_backends_that_are_bound():
    plan = build.plan(listener(rule("a.com /", [1])), declared("a.com /", {1: 3, 2: 4}), keep_weights=True)
    assert [one.weight for one in plan.outcome[key("a.com /")].backends.values()] == [10, 4]


def test_a_bound_host_is_known_by_its_address_and_counts_once():
    live, by_ip = listener(rule("a.com /", {1: backend(ip="10.0.0.1")})), declared("a.com /", [])
    by_ip.backends[Address("10.0.0.1", 80, "ip")] = {}
    assert actions(build.plan(live, by_ip)) == []
    by_ip.backends[address(1)] = {}
    with pytest.raises(RefusalError, match="are one backend"):
        build.plan(live, by_ip)


@pytest.mark.parametrize(
    ("scope", "purged"), [("domains", {"a.com /x": False}), ("listener", {"a.com /x": False, "b.com /": True})]
)
def test_a_purge_keeps_to_its_scope_and_knows_which_domains_end(scope, purged):
    live = listener(rule("a.com /"), rule("a.com /x"), rule("b.com /"))
    plan = build.plan(live, declared("a.com /"), purge=True, purge_scope=scope)
    assert {str(change): change.ends_domain for change in plan.changes if change.purged} == purged


def test_a_rename_is_one_update():
    plan = build.plan(listener(rule("a.com /x", [1])), declared("a.com /y", renamed_from=key("a.com /x")), purge=True)
    assert actions(plan) == ["update a.com /y"] and plan.changes[0].renames


def test_a_rule_that_the_service_failed_to_create_is_created_again():
    live = listener(rule("a.com /", status=CREATE_FAILED))
    assert actions(build.plan(live, declared("a.com /"))) == ["create a.com /"]


def test_a_parked_leftover_is_taken_up_or_goes_with_its_rule():
    leftover = rule(parked(key("a.com /x")), [1, 2])
    [change] = build.plan(listener(leftover), declared("a.com /x", [1])).changes
    assert (change.action, change.leftover, change.leaving) == ("create", leftover, [address(2)])
    assert actions(build.plan(listener(leftover), absent("a.com /x"))) == [f"delete {leftover.key}"]


def test_an_empty_domain_is_dropped_only_if_named_and_not_needed():
    live = listener(empty_domains={"a.com", "b.com", "c.com"})
    plan = build.plan(live, absent("a.com /"), absent("b.com /"), declared("b.com /x"))
    assert (actions(plan), plan.dropped_domains) == (["create b.com /x", "delete a.com"], {"a.com"})


@pytest.mark.parametrize(
    ("limit", "first"),
    [(5, []), (4, ["a.com /idle"]), (3, ["a.com /busy", "a.com /idle"]), (2, [])],
    ids=["room", "the idle first", "full", "never fits"],
)
def test_no_more_rules_go_first_than_the_quota_needs(limit, first):
    live = listener(rule("a.com /", [1]), rule("a.com /busy", [1]), rule("a.com /idle"), limits={"paths": limit})
    plan = build.plan(live, declared("a.com /"), declared("a.com /x"), declared("a.com /y"), purge=True)
    assert must_go_first(BMLB, plan) == plan.deleted_first == set(map(key, first))


def test_a_full_quota_of_domains_takes_all_of_one_domain_first():
    live = listener(rule("a.com /", [1]), rule("b.com /"), rule("b.com /x"), limits={"domains": 2})
    plan = build.plan(live, declared("c.com /"), purge=True, purge_scope="listener")
    assert must_go_first(BMLB, plan) == {key("b.com /"), key("b.com /x")}


def test_a_plan_is_frozen():
    part = build.plan(listener(), declared("a.com /"))
    for frozen, field in ((Plan((part,)), "listeners"), (part, "changes"), (part.changes[0], "after")):
        with pytest.raises(FrozenInstanceError):
            setattr(frozen, field, ())


def id_of(live, *rules):
    return Plan((build.plan(live, *rules),)).id


def test_the_id_ignores_order_health_and_rules_that_do_not_change():
    rules = [declared("a.com /", [1, 2]), declared("a.com /new")]
    other = listener(rule("a.com /", {1: backend("unhealthy")}), rule("b.com /"))
    assert id_of(listener(rule("a.com /", [1])), *rules) == id_of(other, *reversed(rules))


def test_the_id_follows_the_listener_and_both_sides_of_each_change():
    live, wanted = listener(rule("a.com /", [1]), empty_domains={"b.com"}), declared("a.com /", [2])
    ids = [
        id_of(live),
        id_of(live, wanted),
        id_of(live, declared("a.com /", {2: 5})),
        id_of(live, wanted, absent("b.com /")),
        id_of(listener(rule("a.com /", [3])), wanted),
        id_of(listener(rule("a.com /", [1]), listener_id="plain"), wanted),
    ]
    assert len(set(ids)) == len(ids)


def test_a_listener_without_changes_is_no_part_of_the_id():
    part, idle = build.plan(listener(), declared("a.com /")), build.plan(listener(listener_id="plain"))
    assert Plan((idle, part)).id == Plan((part,)).id
