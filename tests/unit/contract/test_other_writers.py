# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Each write is decided on what is there now."""

from __future__ import annotations

from functools import partial

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, statuses, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import (
    act,
    after_first_write,
    around_write,
    bound,
    in_rotation,
    name_of,
    on_another_controller,
    set_health,
    while_waiting,
)


def other_setting(cloud):
    return {"remove_headers": ["X-Real-IP"]} if cloud.provider == "ucloud_alb" else {"balance_mode": "ip_hash"}


def test_a_drain_stops_at_the_second_listener_if_its_partner_has_died(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1, 2])], others=[cloud.checked("a.com", "/", [1, 3])])
    after_first_write(cloud, lambda: set_health(cloud, "dead", 2))
    result = act(cloud, "drained", 1)
    assert (result["error"]["name"], statuses(result)) == ("MinServing", ["done", "failed"])
    assert (in_rotation(cloud, port=80).keys(), in_rotation(cloud).keys()) == ({3}, {1, 2})


@pytest.mark.parametrize("drained", [2, 3])
def test_a_host_that_is_drained_while_a_sync_waits_stays_drained(cloud, drained):
    cloud.seed([cloud.checked("a.com", "/", [1])])
    set_health(cloud, "healthy", 2, after=10)
    while_waiting(cloud, lambda: succeeded(act(cloud, "drained", drained)))
    backends = [cloud.host(number, weight=10) for number in (2, 3)]
    cloud.apply(**cloud.rule("a.com", "/", backends), keep_weights=True)
    assert (bound(cloud), in_rotation(cloud).keys()) == ({2, 3}, {2, 3} - {drained})


def test_a_rule_that_someone_adds_during_the_wait_is_held_against_expect(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1])])
    set_health(cloud, "healthy", 2, after=10)
    while_waiting(cloud, partial(cloud.apply, **cloud.rule("a.com", "/cart", [1])))
    rule = cloud.rule("a.com", "/", [2])
    result = cloud.attempt(**rule, expect=[{"request": "a.com/cart", "domain": "a.com", "url": rule["url"]}])
    assert result["error"]["name"] == "GuardFailed" and "a.com/cart" in result["msg"] and 1 in bound(cloud)


@pytest.fixture(params=[0, 300], ids=["small", "large"])
def filler(request, cloud):
    """Enough further rules that BMLB reads narrowly."""
    if request.param and cloud.provider != "bmlb":
        pytest.skip("the service holds no listener of that size")
    return [cloud.rule(f"f{number // 100}.org", f"/{number}") for number in range(request.param)]


def two_updates(cloud, filler, edit):
    """Someone edits the second of two rules while the first is written."""
    cloud.seed([cloud.rule(domain, "/", [1], **cloud.tuned(1)) for domain in ("a.com", "b.com")] + filler)
    edited = [cloud.rule("a.com", "/", [1], **cloud.tuned(2)), cloud.rule("b.com", "/", [1], **cloud.tuned(1) | edit)]
    after_first_write(cloud, lambda: cloud.edit(edited + filler))
    return cloud.attempt(
        rules=[cloud.rule(domain, "/", **cloud.tuned(2)) for domain in ("a.com", "b.com")], batch_size=1
    )


def test_an_edit_of_another_setting_between_two_writes_survives(cloud, filler):
    succeeded(two_updates(cloud, filler, other_setting(cloud)))
    live = cloud.live()[key_of(cloud.rule("b.com", "/"))]
    assert (cloud.tuned(2) | other_setting(cloud)).items() <= live.items()


def test_an_edit_of_the_same_setting_stops_the_run_with_both_values(cloud, filler):
    result = two_updates(cloud, filler, cloud.tuned(7))
    assert (result["error"]["name"], statuses(result)) == ("EditedMeanwhile", ["done", "failed"])
    assert all(("v" if cloud.provider == "ucloud_alb" else "10") + digit in result["msg"] for digit in "127")
    assert cloud.tuned(7).items() <= cloud.live()[key_of(cloud.rule("b.com", "/"))].items()


@pytest.mark.parametrize("addition", ["path", "backend"])
def test_what_someone_adds_to_a_domain_that_the_run_empties_survives(cloud, filler, addition):
    kept = cloud.rule("keep.com", "/", [9])
    cloud.seed([kept, cloud.rule("a.com", "/", [1]), *filler])
    added = [cloud.rule("a.com", "/", [1]), cloud.rule("a.com", "/new", [2])]
    theirs = added if addition == "path" else [cloud.rule("a.com", "/", [1, 2])]
    after_first_write(cloud, lambda: cloud.edit([kept | cloud.tuned(1), *theirs, *filler]))
    result = cloud.attempt(rules=[kept | cloud.tuned(1), cloud.rule("a.com", "/", state="absent")])
    if addition == "path":
        assert statuses(succeeded(result)) == ["done", "done"] and bound(cloud, "/new") == {2}
    else:
        assert result["error"]["name"] == "EditedMeanwhile" and bound(cloud) == {1, 2}


def test_a_weight_that_the_run_raised_and_someone_cut_again_is_not_raised_twice(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.checked("a.com", "/", [1, cloud.host(2, weight=0)])])
    set_health(cloud, "healthy", 3, after=10)
    while_waiting(cloud, lambda: succeeded(act(cloud, "drained", 2)))
    result = cloud.attempt(**cloud.rule("a.com", "/", [cloud.host(2, weight=20), 3]), allow=["held"])
    assert "from 20 to 0" in result["msg"] and 2 not in in_rotation(cloud)


def test_a_drain_that_is_told_busy_reads_again_and_refuses(cloud, monkeypatch, tmp_path):
    cloud.seed([cloud.checked("a.com", "/", [1, 2])])

    def the_other_controller_comes_first():
        succeeded(on_another_controller(monkeypatch, tmp_path, lambda: act(cloud, "drained", 2)))
        cloud.sandbox.inject("busy", writes_only=True)

    around_write(monkeypatch, 1, before=the_other_controller_comes_first)
    result = act(cloud, "drained", 1)
    assert (result["error"]["name"], result["changed"], in_rotation(cloud).keys()) == ("MinServing", False, {1})


@pytest.mark.parametrize("state", ["drained", "absent"])
def test_a_write_that_loses_a_race_is_taken_back(cloud, monkeypatch, tmp_path, state):
    cloud.seed([cloud.checked("a.com", "/", [cloud.host(1, weight=30), 2])])

    def the_other_controller_slips_in():
        succeeded(on_another_controller(monkeypatch, tmp_path, lambda: act(cloud, "drained", 2)))

    around_write(monkeypatch, 1, before=the_other_controller_slips_in)
    result = act(cloud, state, 1, log_file=tmp_path / "log")
    assert (result["error"]["name"], statuses(result)[0], in_rotation(cloud)) == ("MinServing", "failed", {1: 30})
    assert "Taken back" in result["msg"] and f"is served by {name_of(cloud, 1)}:80." in result["msg"]
    assert len((tmp_path / "log").read_text().splitlines()) == 2


def test_a_way_back_that_fails_is_said(cloud, monkeypatch):
    cloud.seed([cloud.checked("a.com", "/", [1, 2])])
    around_write(monkeypatch, 1, before=lambda: set_health(cloud, "dead", 2))
    cloud.sandbox.inject("throttled", at=2, writes_only=True, times=0)
    message = act(cloud, "drained", 1, wait_timeout=5)["msg"]
    assert "could not be taken back" in message and "is served by no backend" in message


@pytest.mark.parametrize("seen", [True, False])
def test_a_drain_counts_a_rule_that_has_come_to_name_its_target(start_cloud, monkeypatch, seen):
    cloud = start_cloud("ucloud_alb")
    cloud.seed([cloud.rule("a.com", "/", [1, 2])])

    def a_colleague_adds_a_rule():
        cloud.edit([cloud.rule("a.com", "/", [1, 2]), cloud.rule("b.com", "/", [1])])
        if seen:
            cloud.sandbox.inject("busy", writes_only=True)

    around_write(monkeypatch, 1, before=a_colleague_adds_a_rule)
    result = act(cloud, "drained", 1, listener=443)
    assert (result["error"]["name"], result["changed"]) == ("MinServing", not seen)
    assert in_rotation(cloud, "/", "b.com").keys() == {1}


def test_a_backend_that_someone_unbinds_before_the_read_back_is_not_bound_again(cloud):
    cloud.seed(
        [cloud.rule("a.com", "/", [1])],
        {"targets": [cloud.host(2), cloud.host(3)]} if cloud.provider == "ucloud_alb" else None,
    )
    after_first_write(cloud, lambda: cloud.edit([cloud.rule("a.com", "/", [1, 2])]))
    assert "someone has undone it" in cloud.attempt(**cloud.rule("a.com", "/", [1, 2, 3]), wait_timeout=20)["msg"]
    assert bound(cloud) == {1, 2}
