# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Living beside an autoscaler, and beside TKE."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded, weights
from ansible_collections.l7lb.cloud.tests.unit.support.role_jobs import Operator


def hosts(cloud):
    rule = next(rule for (domain, _url), rule in cloud.live().items() if domain == "a.com")
    return {int(host[-8:]) for host, _port in weights(rule)}


@pytest.mark.parametrize("where", ["rule", "task"])
def test_undeclared_backends_stay_and_leave_the_plan_id_alone(cloud, where):
    option = {"purge_backends": False}
    task = {"rules": [cloud.rule("a.com", "/", [1, 2], **(option if where == "rule" else {}))]}
    task |= option if where == "task" else {}
    cloud.seed([cloud.rule("a.com", "/", [1])])
    reviewed = cloud.apply(check=True, **task)["plan_id"]
    cloud.apply(rules=[cloud.rule("a.com", "/", [1, 8, 9])])
    cloud.apply(expect_plan=reviewed, **task)
    assert hosts(cloud) == {1, 2, 8, 9}
    cloud.quiet(**task)


def test_scaling_during_a_run_does_not_stop_it(provider_cloud):
    cloud = provider_cloud
    cloud.seed([cloud.rule("a.com", "/", [1, 8])], task_seconds=2)

    def scale():
        cloud.sandbox.on_change = None
        cloud.edit([cloud.rule("a.com", "/", [*(hosts(cloud) - {8}), 9], **cloud.tuned(1))])

    cloud.sandbox.on_change = scale
    cloud.apply(rules=[cloud.rule("a.com", "/", [1, 2], **cloud.tuned(1))], purge_backends=False)
    assert hosts(cloud) == {1, 2, 9}


def test_scaling_is_no_drift_and_outlives_a_rollback(provider_cloud, tmp_path):
    cloud, site = provider_cloud, Operator(provider_cloud, tmp_path / "site")
    cloud.seed([cloud.rule("a.com", "/", [1, 8])])
    site.declare([cloud.rule("a.com", "/", [1, 2])], defaults={"purge_backends": False})
    succeeded(site.apply())
    cloud.apply(rules=[cloud.rule("a.com", "/", [1, 2, 9])])
    assert not site.drifts()
    succeeded(site.rollback())
    assert hosts(cloud) == {1, 9}


def test_a_closed_rule_keeps_no_backend(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [8])])
    cloud.apply(rules=[cloud.rule("a.com", "/", closed=True)], purge_backends=False)
    assert hosts(cloud) == set()


def test_a_shift_does_not_unbind_the_autoscalers_backends(start_cloud, tmp_path):
    cloud = start_cloud("clb")
    site, pools = Operator(cloud, tmp_path / "site"), {"blue": [cloud.host(1)], "green": [cloud.host(2)]}
    site.declare([cloud.checked("a.com", "/", pool="blue", purge_backends=False)], pools=pools)
    cloud.seed([cloud.checked("a.com", "/", [1, 8])])
    assert "a shift cannot set its shares" in site.shift()["msg"] and cloud.writes == []
    cloud.seed([cloud.checked("a.com", "/", [1])])
    succeeded(site.shift(steps=[25]))
    assert site.apply()["outcome"] == "drifted" and hosts(cloud) == {1, 2}


@pytest.mark.parametrize("name", ["TKE-DEDICATED-LISTENER", "TKE-LISTENER"])
def test_no_job_writes_to_a_listener_of_tke(start_cloud, tmp_path, name):
    cloud = start_cloud("clb")
    rule, site = cloud.rule("a.com", "/", [1, 2]), Operator(cloud, tmp_path / "site")
    cloud.seed([rule], listener={"name": name})
    site.declare([cloud.rule("a.com", "/", [1])])
    for job in (
        site.apply,
        lambda: site.job("block", block="a.com/x"),
        lambda: cloud.run("backend", instance_id=cloud.host(1)["instance_id"], state="drained"),
        lambda: cloud.run("listener", port=443, name="mine"),
    ):
        assert "allow: [foreign]" in job()["msg"] and cloud.writes == []
    assert site.drifts()
    cloud.quiet(rules=[rule])
    cloud.apply(listener=80, rules=[rule])
    succeeded(cloud.run("listener", port=443, name="mine", allow=["foreign"]))
    assert site.apply()["outcome"] == "applied"


def test_tags_of_tke_warn_at_no_extra_call(start_cloud):
    cloud, calls = start_cloud("clb"), set()
    for tags, warns in (({"team": "a"}, False), ({"tke-clusterId": "c"}, True), ({"x": "tke-lb-serviceId"}, True)):
        cloud.seed(balancer={"tags": tags})
        assert ("TKE" in notes(cloud.apply(rules=[cloud.rule("a.com", "/", [1])]))) is warns
        calls.add(len(cloud.sandbox.calls))
    assert len(calls) == 1
