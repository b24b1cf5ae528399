# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The plan for one host across listeners."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.dialect import CLB
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.dialect import UCLOUD_ALB
from ansible_collections.l7lb.cloud.tests.unit.support.plans import Builder, actions, address, backend, key

clb, alb = Builder(CLB), Builder(UCLOUD_ALB)


def planned(plan):
    """Host 1 as each change leaves it."""
    return [change.after.backends[address(1)] for change in plan.changes]


def test_a_drain_covers_every_listener_and_saves_each_weight():
    web = clb.listener(clb.rule("a.com /", {1: backend(weight=30)}), clb.rule("b.com /", [2]))
    plain = clb.listener(clb.rule("c.com /", [1, 2]), listener_id="plain")
    plan = clb.host_plan("drained", 1, web, plain)
    assert [actions(part) for part in plan.listeners] == [["update a.com /"], ["update c.com /"]]
    assert [(one.weight, one.saved_weight) for one in planned(plan)] == [(0, 30), (0, 10)]


def test_a_second_drain_keeps_the_saved_weight_and_a_restore_gives_it_back():
    live = clb.listener(clb.rule("a.com /", {1: backend(weight=0, saved_weight=30)}))
    [part] = clb.host_plan("drained", 1, live).listeners
    assert (part.changes, part.unchanged) == ((), 1)
    assert part.outcome[key("a.com /")].backends[address(1)].saved_weight == 30
    assert [one.weight for one in planned(clb.host_plan("serving", 1, live))] == [30]


def test_a_weight_that_was_not_saved_is_not_guessed():
    live = clb.listener(clb.rule("a.com /", {1: backend(weight=0)}))
    with pytest.raises(RefusalError, match="no weight is saved"):
        clb.host_plan("serving", 1, live)
    assert [one.weight for one in planned(clb.host_plan("serving", 1, live, weight=7))] == [7]


def test_only_the_selected_rules_change():
    live = clb.listener(clb.rule("a.com /", [1]), clb.rule("a.com /x", [2]), clb.rule("b.com /", [1]))
    [joins] = clb.host_plan("present", 1, live, selector="a.com").changes
    [leaves] = clb.host_plan("absent", 1, live, selector="b.com").changes
    assert (str(joins), joins.joining) == ("a.com /x", [address(1)])
    assert (str(leaves), leaves.leaving) == ("b.com /", [address(1)])
    assert not clb.host_plan("absent", 1, live, selector="c.com").changes
    with pytest.raises(RefusalError, match=r"no rule is c\.com"):
        clb.host_plan("present", 1, live, selector="c.com")


def test_a_drain_that_disables_is_shown_once_by_the_rule_or_else_by_the_target():
    live = alb.listener(alb.rule("a.com", [1, 2]), targets=[1, 2, 3])
    assert [(one.weight, one.enabled) for one in planned(alb.host_plan("drained", 1, live))] == [(10, False)]
    assert actions(alb.host_plan("drained", 3, live)) == ["update the target host3:80"]


def test_a_target_is_removed_only_if_the_task_selects_every_rule():
    live = alb.listener(alb.rule("a.com", [1, 2]), targets=[1, 2])
    assert actions(alb.host_plan("absent", 1, live)) == ["update a.com", "delete the target host1:80"]
    assert actions(alb.host_plan("absent", 1, live, selector="a.com")) == ["update a.com"]
