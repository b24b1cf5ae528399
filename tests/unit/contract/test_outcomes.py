# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the playbooks tell programs and people of a run."""

from __future__ import annotations

import json
import socket

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.role_jobs import Operator


@pytest.fixture
def site(start_cloud, tmp_path):
    site = Operator(start_cloud("clb"), tmp_path / "site")
    site.declare([site.cloud.rule("a.com", "/", [1])])
    return site


def data(site):
    newest = max(site.folder.glob("*.plan.json"), key=lambda path: path.stat().st_mtime_ns)
    found = json.loads(newest.read_text())
    assert list(found) == ["version", "outcome", "plan_id", "run_id", "summary", "changes", "problems", "holds"]
    return found


@pytest.mark.parametrize("ports", [[443], [443, 80]])
def test_the_outcomes_of_a_change(site, ports):
    for port in ports[1:]:
        site.declare([site.cloud.rule("a.com", "/", [1])], "plain", port)
    assert site.drifts() and (data(site)["outcome"], data(site)["plan_id"]) == ("drifted", None)
    assert next(site.folder.glob("*.drift.md")).read_text().startswith("## Drift")
    plan = site.step("plan", check_mode=True)
    assert (data(site)["outcome"], data(site)["plan_id"], data(site)["run_id"]) == ("planned", plan["plan_id"], None)
    assert {int(change["listener"]) for change in data(site)["changes"]} == set(ports)
    done = site.apply()
    assert (data(site)["outcome"], data(site)["run_id"]) == ("applied", done["run_id"])
    assert done["last_line"].startswith(f"Applied. Rules: {len(ports)} created.")
    assert done["run_id"] in next(site.folder.glob("*.plan.md")).read_text()
    assert site.apply()["outcome"] == data(site)["outcome"] == "unchanged"
    assert not site.drifts() and data(site)["outcome"] == "unchanged"
    site.declare([site.cloud.rule("a.com", "/", [])])
    assert site.apply()["failed"] and data(site)["outcome"] == "refused" and data(site)["problems"]


def test_a_denied_write_has_failed_and_shows_no_key(site):
    connection = site.variables["connection"] | site.cloud.keys("-readonly")
    assert site.apply(connection=connection, reason=connection["secret_key"])["failed"]
    assert data(site)["outcome"] == "failed" and data(site)["problems"]
    site.declare([{"domain": "a.com", "url": "/", "session_expire": site.cloud.keys()["secret_key"]}])
    assert site.apply()["failed"] and "********" in str(data(site)) and "sandbox-secret" not in str(data(site))


@pytest.mark.parametrize("job", ["plan", "drift"])
def test_a_service_that_does_not_answer_is_unreachable(site, job):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        connection = site.variables["connection"] | {"endpoint": f"http://127.0.0.1:{deaf.getsockname()[1]}"}
        assert site.job(job, connection=connection)["failed"] and data(site)["outcome"] == "unreachable"


def test_a_git_store_that_does_not_answer_is_unreachable(site, tmp_path):
    connection = site.variables["connection"] | {"store": f"git+file://{tmp_path}/gone.git"}
    assert site.apply(connection=connection)["failed"] and data(site)["outcome"] == "unreachable"


def test_apply_beside_a_stopped_shift_does_the_rest_and_has_drifted(site):
    cloud = site.cloud
    rules, pools = [cloud.checked("a.com", "/", pool="blue")], {"blue": [cloud.host(1)], "green": [cloud.host(2)]}
    site.declare(rules, pools=pools)
    succeeded(site.apply())
    succeeded(site.shift())
    site.declare([*rules, cloud.rule("b.com", "/", [3])], pools=pools)
    assert succeeded(site.apply())["changed"] and data(site)["outcome"] == "drifted"
    assert [(hold["kind"], hold["drift"]) for hold in data(site)["holds"]] == [("shift", True)]
    assert "### Holds" in (site.folder / "shop-443.plan.md").read_text()


def test_drift_needs_no_report(site):
    # Unlike a folder's mode, this stops root too.
    (site.folder / "shop-443.drift.md").mkdir()
    result = succeeded(site.job("drift"))
    assert result["outcome"] == "drifted" and "There is no report" in notes(result)


def test_drift_names_the_rules_that_nobody_owns(site):
    rules = [site.cloud.rule(domain, "/", [1]) for domain in ("a.com", "b.com", "c.com")]
    site.cloud.seed(rules)
    site.declare(rules[:1], owns=["a.com"], ignore=["c.com"])
    result = site.job("drift")
    assert not result["drifted"] and "no file owns or ignores b.com / on" in notes(result)
    assert site.drifts(drift_scope="listener") and "b.com /" in str(data(site)["problems"])
