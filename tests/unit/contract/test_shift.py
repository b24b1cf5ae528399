# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The task option 'shift': exact shares, no overshoot on the way, and drained hosts."""

from __future__ import annotations

from collections import Counter

import pytest

from ansible_collections.l7lb.cloud.tests.unit.contract.test_fault_sweep import MixedRun
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import act, bound, in_rotation, set_health
from ansible_collections.l7lb.cloud.tests.unit.support.traffic import Client, outcome, url_of, with_traffic

BLUE, GREEN = (1, 2, 3), (4, 5)
WEIGHTED = {"scheduler": "WeightRoundrobin"}
# While they last, no run gets through. UCloud has no cloud tasks.
STOPPING_FAULTS = [("bmlb3", "lost_reply"), ("clb", "failed_task"), ("ucloud_alb", "lost_reply")]


def seed(cloud, *more, **options):
    listener = WEIGHTED if cloud.provider == "ucloud_alb" else None
    cloud.seed([cloud.checked("a.com", "/", BLUE), *more], listener, **options)


def task(cloud, percent, pool="blue", rule=None, **shift):
    pools = {"blue": list(map(cloud.host, BLUE)), "green": list(map(cloud.host, GREEN))}
    return {
        "rules": [cloud.rule("a.com", "/", pool=pool, **rule or {})],
        "pools": pools,
        "shift": {"from": "blue", "to": "green", "percent": percent, **shift},
    }


def share(cloud):
    weights = in_rotation(cloud)
    return 100 * sum(weights.get(number, 0) for number in GREEN) / sum(weights.values())


@pytest.mark.parametrize("steps", [(5, 25, 50, 100, 0), (1, 99, 30, 2, 100, 10)])
def test_no_write_overshoots(cloud, steps):
    seed(cloud)
    on_the_way = []
    cloud.sandbox.on_change = lambda: on_the_way.append(share(cloud))
    for percent in steps:
        before = share(cloud)
        on_the_way.clear()
        [shifted] = cloud.apply(**task(cloud, percent), keep_weights=True)["shifted"]
        assert abs(share(cloud) - percent) <= 1
        assert max(on_the_way, default=0) <= max(before, percent) + 1
        assert (shifted["before"], shifted["after"]) == (round(before, 1), round(share(cloud), 1))
        assert percent not in (0, 100) or bound(cloud) == set(GREEN if percent else BLUE)
        cloud.quiet(**task(cloud, percent, pool="green"))


class ShiftRun(MixedRun):
    """A step from the old pool alone, which notes the new pool's share after each change."""

    def __init__(self, cloud, percent):
        self.percent, self.shares = percent, []
        super().__init__(cloud, {})

    def rules_before_and_after(self):
        return [self.cloud.checked("keep.com", "/", [9])], None

    def reset(self):
        seed(self.cloud, *self.live)
        self.cloud.sandbox.on_change = lambda: self.shares.append(share(self.cloud))
        return self.cloud.snapshot()

    def attempt(self, **options):
        return self.cloud.attempt(**task(self.cloud, self.percent), wait_timeout=30, **options)


@pytest.mark.parametrize("percent", [5, 100])
@pytest.mark.parametrize(("api", "kind"), STOPPING_FAULTS)
def test_a_fault_at_any_write_is_reported_truly_and_nothing_overshoots(start_cloud, api, kind, percent):
    cloud = start_cloud(api)
    run = ShiftRun(cloud, percent)
    assert abs(share(cloud) - percent) <= 1
    for at, call in enumerate(run.calls, 1):
        if call["write"]:
            assert run.suffer(kind, at, times=0)["failed"], call["action"]
    assert max(run.shares) <= percent + 1


@pytest.mark.slow
@pytest.mark.parametrize("api", ["bmlb3", "clb", "ucloud_alb"])
def test_nginx_gives_each_step_its_share_and_fails_no_request(start_cloud, api):
    cloud = start_cloud(api)
    seed(with_traffic(cloud), task_seconds=2)
    cloud.sandbox.set_health("*", "healthy", after=4)
    cloud.clock.sleep(5)
    for percent in (5, 25, 50, 100, 0):
        with Client(url_of(cloud), "a.com", ["/"]) as client:
            cloud.sandbox.on_change = lambda client=client: client.next_outcomes(3)
            cloud.apply(**task(cloud, percent))
            cloud.sandbox.on_change = None
        assert client.failures == {}
        answered = Counter(outcome(url_of(cloud), "a.com") for _request in range(200))
        assert answered.keys() <= {*BLUE, *GREEN}
        assert abs(sum(answered[number] for number in GREEN) / 2 - percent) <= 2


def test_a_drained_host_stays_drained_and_the_shares_hold(cloud):
    seed(cloud)
    succeeded(act(cloud, "drained", 1))
    for percent in (5, 100, 25):
        cloud.apply(**task(cloud, percent))
        assert 1 not in in_rotation(cloud) and abs(share(cloud) - percent) <= 1
    succeeded(act(cloud, "serving", 1))
    assert in_rotation(cloud)[1] == in_rotation(cloud)[2]


def test_a_host_that_is_restored_while_its_pool_has_no_share_waits_for_one(cloud, tmp_path):
    seed(cloud)
    file = {"weights_file": str(tmp_path / "weights.json")}
    succeeded(act(cloud, "drained", 1, **file))
    cloud.apply(**task(cloud, 100), **file)
    succeeded(act(cloud, "serving", 1, **file))
    assert share(cloud) == 100
    cloud.apply(**task(cloud, 0), **file)
    assert in_rotation(cloud).keys() == set(BLUE)


def test_a_pool_that_is_all_drained_gets_no_share(cloud, tmp_path):
    seed(cloud)
    cloud.apply(**task(cloud, 50))
    for number in GREEN:
        succeeded(act(cloud, "drained", number, weights_file=str(tmp_path / "weights.json")))
    assert "every backend of green is drained" in cloud.refused(**task(cloud, 60))["msg"]


def test_a_new_pool_that_never_serves_is_unbound_again(cloud):
    seed(cloud)
    set_health(cloud, "dead", 4)
    result = cloud.attempt(**task(cloud, 5), wait_timeout=10)
    assert result["error"]["name"] == "BackendsNotServing" and 4 not in bound(cloud) and share(cloud) <= 6


def test_nothing_else_leaves_other_differences(cloud):
    seed(cloud)
    options = task(cloud, 25, rule=cloud.tuned(1), nothing_else=True)
    options["rules"].append(cloud.rule("b.com", "/", [7]))
    [change] = cloud.apply(**options)["changes"]
    assert change["after"].keys() == {"backends"}
    assert "cannot go with shift.nothing_else" in cloud.refused(**options, purge=True)["msg"]
    options["rules"].append(cloud.rule("c.com", "/", pool="blue"))
    assert "Apply the rules first" in cloud.refused(**options)["msg"]


@pytest.mark.parametrize(
    ("shift", "cause"),
    [
        ({"to": "gren"}, "Did you mean 'green'"),
        ({"to": "blue"}, "Name two pools"),
        ({"percent": 101}, "shift.percent: must be a percentage"),
        ({"percent": None}, "shift.percent: is required"),
        ({"from": "red"}, "no rule of this listener has 'red' or 'green'"),
        ({"to": "mixed"}, "both pools have"),
    ],
)
def test_a_bad_shift_is_refused(start_cloud, shift, cause):
    cloud = start_cloud("clb")
    options = task(cloud, 5)
    options["shift"] |= shift
    options["pools"] |= {"red": [cloud.host(8)], "mixed": [cloud.host(1)]}
    assert cause in cloud.refused(**options)["msg"]


def test_what_skews_the_shares_is_said(cloud):
    if cloud.provider == "ucloud_alb":
        cloud.seed([cloud.rule("a.com", "/", BLUE)], {"scheduler": "Source"})
        assert "weights count only under WeightRoundrobin" in cloud.refused(**task(cloud, 5))["msg"]
        succeeded(cloud.run("listener", port=443, sticky_sessions=True, **WEIGHTED))
        assert "sessions are sticky" in notes(cloud.apply(**task(cloud, 5)))
        return
    seed(cloud)
    assert notes(cloud.apply(**task(cloud, 5))) == ""
    assert "sessions are sticky" in notes(cloud.apply(**task(cloud, 5, rule={"session_expire": 60})))
    hashed = {"session_expire": 0, "balance_mode": "ip_hash"}
    assert "divides client addresses" in notes(cloud.apply(**task(cloud, 5, rule=hashed)))


def test_a_rule_that_is_on_the_new_pool_already_is_warned_of(start_cloud):
    clb = start_cloud("clb")
    seed(clb)
    options = task(clb, 10)
    options["rules"].append(clb.rule("b.com", "/", pool="green"))
    assert "also covers b.com /, whose pool is green already" in notes(clb.apply(**options, check=True))


def test_least_conn_is_warned_of(start_cloud):
    clb = start_cloud("clb")
    seed(clb)
    result = clb.apply(**task(clb, 10, rule={"balance_mode": "least_conn"}), check=True)
    assert "least_conn divides open connections" in notes(result)


def seed_unchecked(cloud):
    if cloud.provider == "ucloud_alb":
        cloud.seed([cloud.rule("a.com", "/", BLUE)], WEIGHTED | {"health_check": False})
    else:
        cloud.seed([cloud.rule("a.com", "/", BLUE, health_check=False)])


def test_a_shift_that_nothing_checks_is_refused_but_not_the_way_back(cloud):
    seed_unchecked(cloud)
    for check in (True, False):
        message = cloud.refused(**task(cloud, 25), check=check)["msg"]
        assert "health check is off on a.com" in message and "allow: [unchecked]" in message
    assert [one["risk"] for one in cloud.apply(**task(cloud, 100), allow=["unchecked"])["allowed"]] == ["unchecked"]
    cloud.quiet(**task(cloud, 100))
    cloud.apply(**task(cloud, 25))
    cloud.apply(**task(cloud, 0))
    assert bound(cloud) == set(BLUE)
