# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the engine relies on in an adapter, asked of the adapter itself."""

from __future__ import annotations

import copy
from pathlib import Path

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.listeners import Balancer
from ansible_collections.l7lb.cloud.plugins.module_utils._model.rules import Address, Backend
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb.provider import PROVIDER as BMLB
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.provider import PROVIDER as CLB
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.provider import PROVIDER as UCLOUD_ALB
from ansible_collections.l7lb.cloud.plugins.module_utils._store.locks import SharedNote, shared_path
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper

PROVIDERS = {"bmlb": BMLB, "clb": CLB, "ucloud_alb": UCLOUD_ALB}
KEYS = {"secret_id": "id", "secret_key": "secret", "public_key": "id", "private_key": "secret", "region": "ap-beijing"}
SECOND = Address("uhost-00000002", 80, "instance_id")


def connect(provider, options):
    options = options | {"timeout": 5, "wait_timeout": 30, "validate_certs": True}
    return PROVIDERS[provider].connect(options, PROVIDERS[provider].credentials(options))


def read(cloud):
    """Return a new adapter, and the listener on port 443 as it reads it."""
    adapter = connect(cloud.provider, cloud.connection)
    [ref] = [ref for ref in adapter.listeners(adapter.balancers("shop")[0]) if ref.port == 443]
    return adapter, adapter.read([ref])[ref.id]


def health(listener):
    return [backend.health for rule in listener.rules.values() for backend in rule.backends.values()]


def edit_objects(cloud, action, change, times=1000):
    """Let 'change' edit each object in the first few replies to an action."""
    replies = iter(range(times))

    def walk(value):
        if isinstance(value, dict):
            change(value)
        if isinstance(value, (dict, list)):
            for item in value.values() if isinstance(value, dict) else value:
                walk(item)
        return value

    tamper(cloud, action, lambda body: body if next(replies, None) is None else walk(body))


def drop_rules(wire):
    for name in {"Rules", "LocationSet", "locations"} & wire.keys():
        wire[name] = []


@pytest.mark.parametrize(
    ("api", "action"),
    [
        ("bmlb2", "ListenerInfo"),
        ("bmlb3", "L7Rules"),
        ("clb", "DescribeTargets"),
        ("clb", "DescribeListeners"),
        ("ucloud_alb", "DescribeRules"),
    ],
)
def test_a_rule_that_one_read_lacks_is_read_again_and_then_an_error(start_cloud, api, action):
    cloud = start_cloud(api)
    rule = cloud.rule("a.com", "/", [1])
    cloud.seed([rule])
    edit_objects(cloud, action, drop_rules, times=2)
    cloud.quiet(**rule)
    edit_objects(cloud, action, drop_rules)
    assert "does not list the same rules" in cloud.refused(**rule)["msg"]


@pytest.mark.parametrize("fields", [{"TargetType": "TARGETGROUP"}, {"RewriteTarget": {"TargetLocationId": "x"}}])
def test_a_clb_rule_that_backends_do_not_serve_may_be_missing_from_the_targets(start_cloud, fields):
    clb = start_cloud("clb")
    clb.seed([clb.rule("a.com", "/")])

    def change(wire):
        if clb.sandbox.calls[-1]["action"] == "DescribeTargets":
            drop_rules(wire)
        elif "QuicStatus" in wire:
            wire.update(fields)

    edit_objects(clb, "Describe", change)
    assert list(read(clb)[1].rules) == [("a.com", "/")]


def test_a_clb_listener_with_the_stop_flag_serves_nothing_even_unchecked(start_cloud):
    clb = start_cloud("clb")
    clb.seed([clb.rule("a.com", "/", [1], health_check=False)])
    assert (read(clb)[1].stopped, health(read(clb)[1])) == ("", ["unchecked"])
    clb.seed([clb.rule("a.com", "/", [1], health_check=False)], {"stopped": True})
    listener = read(clb)[1]
    assert listener.stopped and health(listener) == ["stopped"]


@pytest.mark.parametrize(
    ("closed", "expected"), [([1], ["unknown", "healthy", "unchecked"]), ([1, 2], ["stopped"] * 3)]
)
def test_close_on_a_checked_rule_is_unknown_unless_all_targets_read_so(start_cloud, closed, expected):
    clb = start_cloud("clb")
    clb.seed([clb.checked("a.com", "/", [1, 2]), clb.rule("a.com", "/b", [3], health_check=False)])
    hosts = [clb.host(number)["instance_id"] for number in closed]
    edit_objects(clb, "Health", lambda wire: wire.get("TargetId") in hosts and wire.update(HealthStatusDetail="Close"))
    listener = read(clb)[1]
    assert (health(listener), bool(listener.stopped)) == (expected, "stopped" in expected)


def test_a_ucloud_balancer_in_arrears_serves_nothing(start_cloud):
    alb = start_cloud("ucloud_alb")
    alb.seed([alb.rule("a.com", "/", [1])])
    assert read(alb)[1].stopped == ""
    edit_objects(alb, "DescribeLoadBalancers", lambda wire: wire.update(Status="Arrears"))
    listener = read(alb)[1]
    assert "arrears" in listener.stopped and health(listener) == ["stopped"]
    assert [target.health for target in listener.targets.values()] == ["stopped"]


def big(bmlb):
    """Return over 200 rules, in domains that a search for a.com all finds."""
    return [bmlb.rule(domain, f"/{n}", [1]) for domain in ("a.com", "aa.com", "a.com.cn") for n in range(70)]


def test_a_narrow_read_gives_what_a_whole_one_would_and_leaves_the_old_one_alone(bmlb):
    bmlb.seed([*big(bmlb), bmlb.rule("gone.com", "/")], unknown_ids="empty")
    adapter, before = read(bmlb)
    saved = copy.deepcopy(before)
    bmlb.apply(**bmlb.rule("a.com", "/1", [2]))
    bmlb.apply(rules=[bmlb.rule("a.com", "/new"), bmlb.rule("new.com", "/", [3])])
    bmlb.apply(rules=[bmlb.rule("a.com", "/2", state="absent"), bmlb.rule("gone.com", "/", state="absent")])
    bmlb.sandbox.calls.clear()
    after, whole = adapter.read_again(before, ["a.com", "new.com", "gone.com"])
    assert (whole, len(bmlb.sandbox.calls), before) == (False, 4, saved)
    expected = read(bmlb)[1]
    assert after == expected != before and list(after.rules) == list(expected.rules)


def test_a_narrow_read_confirms_a_deleted_domain_unless_its_id_is_refused(bmlb):
    for unknown_ids, expected in (("empty", False), ("error", True)):
        bmlb.seed([*big(bmlb), bmlb.rule("gone.com", "/")], unknown_ids=unknown_ids)
        adapter, before = read(bmlb)
        adapter.send(adapter.delete_domain(before, "gone.com", []))
        bmlb.clock.sleep(60)
        after, whole = adapter.read_again(before, ["gone.com"])
        assert (after, whole) == (read(bmlb)[1], expected) and "gone.com" not in after.wire


@pytest.mark.parametrize("doubt", ["few rules", "no domain", "many domains", "unknown domain", "reads disagree"])
def test_in_doubt_everything_is_read(bmlb, doubt):
    bmlb.seed(big(bmlb)[:200] if doubt == "few rules" else [*big(bmlb), bmlb.rule("b.com", "/")])
    adapter, before = read(bmlb)
    if doubt == "reads disagree":
        edit_objects(bmlb, "ListenerInfo", drop_rules, times=1)
    domains = {"no domain": [], "many domains": list(before.wire), "unknown domain": ["x.com"]}.get(doubt, ["a.com"])
    assert adapter.read_again(before, domains) == (before, True)


@pytest.mark.parametrize(
    ("provider", "hosts"),
    [
        ("bmlb", ["bmlb.tencentcloudapi.com", "bmlb.api.qcloud.com/v2/index.php", "bmlb.api.cloud.tencent.com"]),
        ("clb", ["clb.tencentcloudapi.com:443", "clb.ap-beijing.tencentcloudapi.com", "CLB.intl.tencentcloudapi.com."]),
        ("ucloud_alb", ["api.ucloud.cn", "api.service.ucloud.cn", "api.ucloud-global.com"]),
    ],
)
def test_all_ways_to_one_service_share_a_subject(provider, hosts):
    def subject(host, balancer="lb-1"):
        """Return an adapter's subject. Nothing is sent: an adapter connects at its first call."""
        return connect(provider, KEYS | {"endpoint": f"https://{host}"}).subject(Balancer(balancer, "shop"))

    assert len(set(map(subject, hosts))) == 1
    assert subject("localhost:81") == subject("127.0.0.1:81") and subject("localhost:81").endswith(" at 127.0.0.1:81")
    others = [hosts[0], "localhost:81", "localhost:82", "nottencentcloudapi.com", "api.ucloud.cn.example"]
    assert len({*map(subject, others), subject(hosts[0], "lb-2")}) == 6


@pytest.fixture(params=["stay_out", "join_default"])
def alb(request, start_cloud):
    cloud = start_cloud("ucloud_alb")
    cloud.seed([cloud.rule("a.com", "/", [1]), {"domain": "_", "backends": [cloud.host(1)]}], new_targets=request.param)
    return cloud


def pool(alb):
    return {target["instance_id"]: target["enabled"] for target in alb.listener()["targets"]}


def add_second_target(alb, steps=3, enabled=True):
    """Add a target, each step by a new adapter, as if the run before it had been killed."""
    for _step in range(steps):
        adapter, listener = read(alb)
        if SECOND not in listener.targets:
            for call in adapter.add_targets(listener, {SECOND: Backend(5, enabled=enabled)}):
                adapter.send(call)


@pytest.mark.parametrize("note", ["", "[", '{"x": 1}', '{"LISTENER": 1}', '{"LISTENER": [[], null]}'])
def test_a_users_own_disabled_target_of_weight_83_is_left_alone(alb, note):
    add_second_target(alb, steps=1)
    adapter, listener = read(alb)
    # Without its note, the target is one that somebody else made.
    path = Path(shared_path(adapter.subject(listener.ref.balancer), "targets"))
    path.write_text(note.replace("LISTENER", listener.ref.id))
    alb.apply(**alb.rule("b.com", "/", [1, 2]))
    listener = read(alb)[1]
    assert "UpdateTargetsAttribute" not in alb.writes and listener.unfinished_targets == []
    assert (listener.targets[SECOND].weight, listener.targets[SECOND].enabled) == (83, False)


@pytest.mark.parametrize("steps", [1, 3])
def test_a_target_that_a_stopped_run_left_is_reported_and_can_be_removed(alb, steps):
    add_second_target(alb, steps)
    alb.apply(**alb.rule("b.com", "/", [1]))
    adapter, listener = read(alb)
    assert (listener.unfinished_targets, SECOND in listener.targets) == ([SECOND], steps == 3)
    for call in adapter.remove(listener, [SECOND]):
        adapter.send(call)
    assert list(pool(alb)) == ["uhost-00000001"]
    assert SharedNote(adapter.subject(listener.ref.balancer), "targets").read() == {}


@pytest.mark.parametrize("reply_is_lost", [False, True])
def test_a_target_that_a_rule_has_named_is_not_reported_after_a_swap(alb, reply_is_lost):
    add_second_target(alb)
    if reply_is_lost:
        alb.sandbox.inject("lost_reply", writes_only=True)
    alb.apply(**alb.rule("a.com", "/", [2]))
    assert read(alb)[1].unfinished_targets == []
    alb.apply(**alb.rule("a.com", "/", [1]))
    assert read(alb)[1].unfinished_targets == [] and SECOND.host in pool(alb)


def test_a_finished_run_leaves_an_empty_note_and_a_read_writes_none(alb):
    adapter, listener = read(alb)
    subject = adapter.subject(listener.ref.balancer)
    succeeded(alb.attempt(**alb.rule("b.com", "/", [2]), check=True))
    assert not Path(shared_path(subject, "targets")).exists()
    alb.apply(**alb.rule("b.com", "/", range(2, 30)))
    assert Path(shared_path(subject, "targets")).read_text() == "{}\n"


def test_a_drained_host_joins_disabled(alb):
    alb.sandbox.on_change = lambda: states.append(pool(alb).get(SECOND.host))
    states = []
    add_second_target(alb, enabled=False)
    target = read(alb)[1].targets[SECOND]
    assert (target.enabled, target.weight, set(states)) == (False, 1, {False})
