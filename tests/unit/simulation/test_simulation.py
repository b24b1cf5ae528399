# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The quick set of histories, and checks that the simulation can be trusted. `make simulate` plays many more."""

from __future__ import annotations

import re
from dataclasses import replace

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._undo.reversal import Reversal
from ansible_collections.l7lb.cloud.tests.unit.simulation import (
    hold_histories,
    judge,
    listener_judge,
    regressions,
    shift_histories,
)
from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import (
    APIS,
    BARE,
    CLOSED,
    PHP,
    SUBDOMAIN,
    WEB,
    WILDCARD,
)
from ansible_collections.l7lb.cloud.tests.unit.simulation.events import Console, Health
from ansible_collections.l7lb.cloud.tests.unit.simulation.families import FIRST_SEEDS, history_of
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import WHEN_QUIET, Cue, History, Step
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Drain, Route, Sync, Undo
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_balancer import OTHER_DOMAIN
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_histories import FIRST_SEED, ListenerHistory, Secure
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_jobs import Delete, Listen, ListenerConsole
from ansible_collections.l7lb.cloud.tests.unit.simulation.shrinking import shrink, told
from ansible_collections.l7lb.cloud.tests.unit.simulation.world import play

QUICK_SET = [history_of(seed) for seed in range(240)]
LISTENER_SET = [history_of(FIRST_SEED + number) for number in range(80)]


def lines_of(histories):
    """The stories of histories that must keep every promise."""
    lines = []
    for history in histories:
        breach, story = play(history)
        assert not breach, f"make simulate SEED={history.seed}\n{told(shrink(history, breach.promise))}"
        lines += story
    return lines


@pytest.mark.slow
@pytest.mark.parametrize("api", APIS)
def test_no_history_breaks_a_promise(api):
    lines = lines_of(history for history in QUICK_SET if history.api == api)
    # Histories in which every task is refused would keep every promise too.
    for event in ("says ok", " of run 2 leaves ", "is killed", "the console leaves", "BackendsNotServing", "Refused"):
        assert sum(event in line for line in lines) >= 3, f"too few histories have '{event}'"
    assert sum("starts: Undo(" in line for line in lines) >= 3, "too few histories take a run back"
    for event in (
        r"of run \d leaves (api|www)\.",
        r"leaves .*\.example:443\S* is gone",
        r"allow: \[unserved\]",
        "'closed'",
    ):
        assert sum(bool(re.search(event, line)) for line in lines) >= 3, f"too few histories have '{event}'"


@pytest.mark.slow
@pytest.mark.parametrize("api", APIS)
def test_no_listener_history_breaks_a_promise(api):
    lines = lines_of(history for history in LISTENER_SET if history.api == api)
    events = ["says ok", "is killed", "the console leaves", "leaves new in the store", r"Create\w*Listeners? of"]
    events += [] if api == "bmlb2" else [r"the listener :\d+ is gone"]
    events += [] if api == "ucloud_alb" else [r"of run \d leaves .* clients of"]
    events += ["ManualRewrite of", "DeleteRewrite of"] if api == "clb" else []
    for event in events:
        assert sum(bool(re.search(event, line)) for line in lines) >= 2, f"too few histories have '{event}'"


@pytest.mark.slow
def test_no_history_with_batches_breaks_a_promise():
    lines = lines_of(history_of(FIRST_SEEDS["batches"] + number) for number in range(60))
    landed = [f"Batch{action} of run" for action in ("RegisterTargets", "DeregisterTargets", "ModifyTargetWeight")]
    for event in (*landed, "says ok", "is killed", "PartlyApplied", "which is slower"):
        assert sum(event in line for line in lines) >= 2, f"too few histories have '{event}'"


@pytest.mark.slow
def test_no_history_with_shifts_breaks_a_promise():
    lines = lines_of(history_of(FIRST_SEEDS["shifts"] + number) for number in range(60))
    for event in ("starts: Shift", "says ok", "is killed", "BackendsNotServing", " h4="):
        assert sum(event in line for line in lines) >= 3, f"too few histories have '{event}'"


@pytest.mark.slow
def test_no_history_with_blocks_breaks_a_promise():
    lines = lines_of(history_of(FIRST_SEEDS["holds"] + number) for number in range(40))
    for event in ("starts: Unblock", "starts: Undo", "is killed", "waits for the playbook unblock"):
        assert sum(event in line for line in lines) >= 3, f"too few histories have '{event}'"


def one_after_another(api, *actions):
    rules = dict.fromkeys([(WEB, "/"), (WEB, "/api")], shift_histories.BLUE)
    return hold_histories.HoldHistory(0, api, {}, rules, tuple(Step(WHEN_QUIET, one) for one in actions))


@pytest.mark.parametrize("api", APIS)
def test_a_rollback_that_skips_a_deleted_rule_is_found(monkeypatch, api):
    history = one_after_another(api, Sync(rules={"/": shift_histories.BLUE}, purge=True), Undo())
    assert "run 2 says ok" in lines_of([history])[-1]
    rules = Reversal.rules
    monkeypatch.setattr(Reversal, "rules", lambda self, edits: rules(self, [one for one in edits if one.after]))
    # The requests alone must show it, without a look at the record.
    monkeypatch.setattr(Undo, "untrue", lambda *_arguments: None)
    assert play(history)[0].promise == judge.GOES_BACK


@pytest.mark.parametrize(
    ("hold", "promise"),
    [
        (Drain(host=1), judge.STAYS_DRAINED),
        (Console("weight", "/", 1, 0), judge.ZERO_STAYS),
        (shift_histories.Shift(percent=50), shift_histories.SHARE_STAYS),
        (hold_histories.Block(), hold_histories.STAYS_BLOCKED),
    ],
    ids=["a drain", "a weight of 0", "a shift", "a block"],
)
def test_a_sync_that_overrides_a_hold_is_found(monkeypatch, hold, promise):
    history = one_after_another("clb", hold, Sync(rules=dict.fromkeys(["/", "/api"], shift_histories.BLUE)))
    lines_of([history])
    options = Sync.options
    monkeypatch.setattr(Sync, "options", lambda *arguments: options(*arguments) | {"allow": ["held"]})
    assert play(history)[0].promise == promise


def test_a_shift_whose_weights_are_not_stored_does_not_say_ok():
    assert any("NoEffect" in line for line in lines_of([regressions.WEIGHTS_NOT_STORED]))


def test_a_new_rule_takes_no_requests_for_a_target_that_the_console_left_disabled():
    assert any("run 2 says GuardFailed" in line for line in lines_of([regressions.TARGET_LEFT_DISABLED]))


def test_a_write_in_flight_stays_noted_when_the_next_runs_write_is_turned_away():
    assert any("ResourceInOperating" in line for line in lines_of([regressions.NEXT_WRITE_TURNED_AWAY]))


def test_a_backend_that_another_controller_binds_meanwhile_does_not_count_as_leaving():
    assert any("DeregisterTargets of run" in line for line in lines_of([regressions.BOUND_BY_ANOTHER_CONTROLLER]))


def test_a_drain_in_the_console_after_a_write_of_settings_is_not_taken_back():
    story = "\n".join(lines_of([regressions.DRAINED_AFTER_SETTINGS]))
    assert "run 1 says MinServing" in story and "run 1 sends ModifyTargetWeight" not in story


def test_a_dead_backend_that_a_refused_batch_may_have_bound_counts_as_the_runs_own():
    assert any("says BackendsNotServing" in line for line in lines_of([regressions.DEAD_IN_A_REFUSED_BATCH]))


@pytest.mark.parametrize(
    "history",
    [regressions.EDIT_AFTER_A_DELAYED_WRITE, regressions.EDIT_DURING_A_RESTORE],
    ids=["a delayed write stays noted", "a restore with a weight"],
)
def test_a_run_that_meets_an_edit_of_its_weight_stops_and_keeps_every_promise(history):
    assert any("says EditedMeanwhile" in line for line in lines_of([history]))


def test_a_rollback_lifts_a_block_that_took_two_tries():
    assert "run 3 says ok" in lines_of([regressions.BLOCK_FINISHED_BY_A_RETRY])[-1]


def test_a_drain_does_not_bind_its_host_again_that_another_controller_has_unbound():
    story = "\n".join(lines_of([regressions.UNBOUND_DURING_A_DRAIN]))
    assert "UnbindL7Backends of run 2" in story and "run 1 sends BindL7Backends" not in story


def test_a_rollback_unbinds_what_a_first_try_bound_and_a_failed_second_was_to_unbind():
    assert any("of run 3 leaves :443/ [h1=30]" in line for line in lines_of([regressions.TWO_FAILED_TRIES]))


def test_a_drain_does_not_say_ok_while_its_host_serves_in_a_half_lifted_block():
    assert "would go on serving" in lines_of([regressions.DRAIN_IN_A_HALF_LIFTED_BLOCK])[-1]


def with_mutual_tls(api, *steps):
    return ListenerHistory(0, api, {"task_seconds": 2}, {}, steps, Secure(client_ca="staff"))


@pytest.mark.parametrize(
    ("given", "missing"), [({"certificate": "new"}, "client_ca"), ({"client_ca": "staff"}, "certificates")]
)
def test_sni_is_not_turned_on_by_a_task_that_could_not_finish_after_a_kill(given, missing):
    lines = lines_of([with_mutual_tls("clb", Step(WHEN_QUIET, Listen(sni=True, **given)))])
    assert f"{missing}: is required to turn SNI on" in lines[-1]


def test_a_retry_restores_mutual_tls_after_a_kill_while_sni_is_turned_on():
    job = Listen(sni=True, certificate="old", client_ca="staff")
    history = with_mutual_tls("clb", Step(WHEN_QUIET, replace(job, killed=(1, "after"))), Step(WHEN_QUIET, job))
    lines = lines_of([history])
    assert "shop.example old, clients of staff" in lines[-2] and "run 2 says ok" in lines[-1]


def test_sni_does_not_silently_end_mutual_tls_on_a_listener_without_rules():
    history = replace(with_mutual_tls("clb", Step(WHEN_QUIET, Listen(sni=True))), secure=Secure((), "staff"))
    assert "client_ca: is required to turn SNI on" in lines_of([history])[-1]


@pytest.mark.parametrize("edit", ["renew", "demand", "add"])
def test_an_edit_meanwhile_stops_the_turning_on_of_sni(edit):
    job = Listen(sni=True, certificate="new", client_ca="staff")
    history = with_mutual_tls("clb", Step(WHEN_QUIET, job), Step(Cue(1, "writes"), ListenerConsole(edit)))
    # The rule that the console adds is then of a new domain.
    lines = lines_of([replace(history, secure=Secure((f"{OTHER_DOMAIN}/",), "staff"))])
    assert "run 1 says EditedMeanwhile" in lines[-1]


@pytest.mark.parametrize(
    ("job", "unknown_to_the_judge", "promise"),
    [
        (Listen(certificate="new"), {"client_ca": False}, listener_judge.MUTUAL_TLS_STAYS),
        (Delete(), {"force": True}, listener_judge.RULES_STAY),
        (Listen(title="shop"), {"name": "web"}, judge.OK_STAYS_TRUE),
    ],
    ids=["mutual TLS", "force", "ok"],
)
def test_a_broken_promise_about_listeners_is_found(monkeypatch, job, unknown_to_the_judge, promise):
    options = type(job).options
    monkeypatch.setattr(type(job), "options", lambda *arguments: options(*arguments) | unknown_to_the_judge)
    breach, _story = play(with_mutual_tls("bmlb3", Step(WHEN_QUIET, job)))
    assert breach.promise == promise


@pytest.mark.parametrize(
    ("api", "rules", "risk", "promise"),
    [
        ("clb", {(WILDCARD, "/api"): BARE}, "unserved", judge.STAYS_ANSWERED),
        ("ucloud_alb", {(SUBDOMAIN, "/api"): {2: 10}}, "unserved", judge.STAYS_ANSWERED),
        ("bmlb3", {(SUBDOMAIN, "/admin/"): CLOSED, (SUBDOMAIN, "/"): {2: 10}}, "gap", judge.STAYS_ANSWERED),
        ("clb", {(WILDCARD, PHP): {2: 10}}, "exposed", judge.STAYS_CLOSED),
        ("ucloud_alb", {(SUBDOMAIN, "/admin/"): CLOSED, (SUBDOMAIN, "/"): {2: 10}}, "exposed", judge.STAYS_CLOSED),
    ],
    ids=["a bare rule", "a hidden path", "a gap", "a crossing regex", "a closed rule that comes late"],
)
def test_a_broken_promise_about_requests_is_found(monkeypatch, api, rules, risk, promise):
    """The run is refused, until it accepts the risk unknown to the judge."""
    closed = {(WILDCARD, "/admin/"): CLOSED}
    steps = (Step(WHEN_QUIET, Route(rules=closed | rules)),)
    history = History(0, api, {}, {(WEB, "/"): {1: 10}}, steps, other_rules={(WILDCARD, "/"): {1: 10}} | closed)
    assert f"allow: [{risk}]" in lines_of([history])[-1]
    options = Route.options
    monkeypatch.setattr(Route, "options", lambda *arguments: options(*arguments) | {"allow": [risk]})
    assert play(history)[0].promise == promise


@pytest.mark.parametrize("api", ["bmlb2", "bmlb3", "clb"])
def test_a_dead_backend_that_another_controller_bound_stays_bound(api):
    steps = (
        Step(WHEN_QUIET, Health(2, "dead")),
        Step(WHEN_QUIET, Sync(controller=2, killed=(1, "after"), rules={"/": {2: 30}})),
        Step(WHEN_QUIET, Sync(rules={"/": {2: 10}})),
    )
    history = History(0, api, {"task_seconds": 2, "backend_writes": "task"}, {(WEB, "/"): {1: 10}}, steps)
    breach, story = play(history)
    assert not breach, told(history)
    assert "run 2 says BackendsNotServing" in story[-1]


def test_a_drain_on_ucloud_leaves_a_weight_that_someone_sets_meanwhile():
    steps = (Step(WHEN_QUIET, Drain(host=2)), Step(Cue(1, "writes"), Console("weight", "/", 2, 50)))
    history = History(0, "ucloud_alb", {}, {(WEB, "/"): {1: 10, 2: 10}}, steps)
    breach, story = play(history)
    assert not breach, told(history)
    assert "h2=50(off)" in story[-2] and "run 1 says ok" in story[-1]


def test_a_history_goes_the_same_way_each_time():
    def story_of(history):
        # The ids of requests and runs are drawn at random, and records have the real time.
        return re.sub(r"[0-9a-f-]{36}|run-[0-9a-f]+|\d{4}-?\d\d-?\d\d[T ][\d:.]+|Z\.\S+json", "", told(history))

    for history in QUICK_SET[:4] + LISTENER_SET[:4]:
        assert story_of(history) == story_of(history)


def test_a_broken_promise_is_found_and_shrunk(monkeypatch):
    """Here every drain turns its guard off, unknown to the judge."""
    options = Drain.options
    monkeypatch.setattr(Drain, "options", lambda *arguments: options(*arguments) | {"min_serving": 0})
    breaches = ((history, play(history)[0]) for history in QUICK_SET)
    history = next(one for one, breach in breaches if breach and breach.promise == judge.KEEPS_SERVING)

    short = shrink(history, judge.KEEPS_SERVING)

    assert len(short.steps) <= 2 < len(history.steps)
    assert f"BROKEN: {judge.KEEPS_SERVING}" in told(short)
    assert play(replace(short, steps=short.steps[:-1]))[0] is None
