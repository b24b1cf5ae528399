# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Unknown is not safe, and nothing means nothing."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import act, bound, in_rotation, set_health


def test_unknown_health_does_not_switch_a_guard_off(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1])])
    set_health(cloud, "unknown", 1)
    for state in ("drained", "absent"):
        assert "of unknown health" in act(cloud, state, 1)["msg"] and cloud.writes == []
    assert "min_serving" in cloud.refused(**cloud.rule("a.com", "/", []))["msg"]
    eager = {"skip_when_empty": False} if cloud.provider == "ucloud_alb" else {}
    assert "takes requests" in cloud.refused(**cloud.rule("a.com", "/cart", [], **eager))["msg"]
    assert cloud.apply(**cloud.rule("a.com", "/", **cloud.tuned(1)))["changed"]


def test_a_backend_of_unknown_health_is_no_replacement(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1, 2])])
    set_health(cloud, "unknown", 2, 3)
    assert "is unknown" in act(cloud, "drained", 1)["msg"]
    assert cloud.attempt(**cloud.rule("a.com", "/", [3]), wait_timeout=5)["failed"] and bound(cloud) == {1, 2}
    assert succeeded(act(cloud, "drained", 2))["changed"]


def test_a_stopped_listener_is_said_and_does_not_serve(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.checked("a.com", "/", [1])], {"stopped": True})
    assert "is stopped" in notes(cloud.quiet(rules=[])) and "is stopped" in notes(cloud.info())
    assert act(cloud, "serving", 1, wait_healthy=True, wait_timeout=5)["error"]["name"] == "BackendsNotServing"


@pytest.mark.parametrize("blank", ["", "  "])
@pytest.mark.parametrize("option", ["listener", "listener_id", "load_balancer"])
def test_a_blank_selector_selects_nothing(cloud, option, blank):
    cloud.seed([cloud.checked("a.com", "/", [1, 2])], {"name": ""})
    where = {"listener": None if option == "listener_id" else 443, option: blank}
    results = [
        cloud.attempt(rules=[cloud.rule("b.com", "/")], purge=True, purge_scope="listener", **where),
        act(cloud, "drained", 1, **where),
        cloud.run("forward_rule_info", **where),
    ]
    assert [f"{option}: is empty" in result["msg"] for result in results] == [True] * 3
    assert cloud.sandbox.calls == [] and in_rotation(cloud).keys() == {1, 2}


@pytest.mark.parametrize("option", ["backup_file", "log_file", "weights_file"])
def test_a_blank_file_is_warned_of(cloud, option):
    assert f"{option}: is empty" in notes(cloud.apply(**cloud.rule("a.com", "/"), **{option: ""}))
