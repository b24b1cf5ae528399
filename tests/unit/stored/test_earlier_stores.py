# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The store that each release left still opens, as a folder (store/) and in git (store.git.txt, from `git fast-export`).

Both saw the same jobs on seed.json, which left the balancer as in store.seed.json: an apply of site/ in production,
a new listener and its rollback, a shift to 25%, a drain, a block, and a task that failed after its first write.
"""

from __future__ import annotations

import json
import re
import shutil
from pathlib import Path

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded, weights
from ansible_collections.l7lb.cloud.tests.unit.support.machines import Team, git
from ansible_collections.l7lb.cloud.tests.unit.support.role_jobs import Operator

HERE = Path(__file__).parent
STORES = sorted([*HERE.glob("*/store"), *HERE.glob("*/store.git.txt")])
SHOP, API = "shop.example.com", "api.example.com"


@pytest.fixture(params=STORES, ids=lambda path: f"{path.parent.name}-{path.name}")
def operator(request, start_cloud, monkeypatch, tmp_path):
    """Someone on a new machine, with the site and the store."""
    store, cloud = request.param, start_cloud("bmlb3")
    cloud.sandbox.reset(json.loads(store.with_name("store.seed.json").read_text()))
    # A store names its top folder after the endpoint, and each sandbox has another port.
    service = cloud.sandbox.url.removeprefix("http://").replace(":", "+")
    if store.is_dir():
        [stored] = store.iterdir()
        shutil.copytree(stored, tmp_path / ".local/state/l7lb" / service)
    else:
        team = Team(tmp_path)
        stream = re.sub(r"^(M \d+ :\d+|D) 127\.0\.0\.1\+\d+", rf"\1 {service}", store.read_text(), flags=re.MULTILINE)
        git("-C", team.remote, "fast-import", "--quiet", text=stream)
        monkeypatch.setenv("L7LB_STORE", team.url)
    # Records name the files by their repository, which was called edge.
    (tmp_path / "edge/.git").mkdir(parents=True)
    return Operator(cloud, shutil.copytree(store.with_name("site"), tmp_path / "edge/site"), env="production")


def runs_of(operator):
    return succeeded(operator.job("history"))["runs"]


def test_its_holds_outlive_an_apply_and_end_when_asked(operator):
    cloud = operator.cloud
    held = cloud.snapshot()
    result = succeeded(operator.apply())
    assert cloud.snapshot() == held
    assert sorted(hold["kind"] for hold in result["holds"]) == ["block", "drain", "shift"]

    succeeded(cloud.run("backend", instance_id="cpm-web00001", state="serving"))
    assert weights(cloud.live()[SHOP, "/"])["cpm-web00001", 8080] == 30
    succeeded(operator.job("unblock", block=f"{SHOP}/admin/"))
    assert weights(cloud.live()[SHOP, "/admin/"]) == {("10.0.0.31", 8080): 10, ("10.0.0.32", 8080): 0}


def test_its_marks_say_which_rule_is_closed_and_which_backend_is_idle(operator):
    cloud = operator.cloud
    crossing = cloud.refused(domain=SHOP, url=r"~^/metrics.*\.php$", backends=[{"ip": "10.0.0.41", "port": 80}])
    assert "exposed" in crossing["msg"]

    # Without its mark, this weight of 0 could be someone's drain, and raising it would be refused.
    backends = [{"ip": ip, "port": 8080, "weight": 10} for ip in ("10.0.0.31", "10.0.0.32")]
    cloud.apply(domain=SHOP, url="/admin/", backends=backends)
    succeeded(operator.job("unblock", block=f"{SHOP}/admin/"))
    assert set(weights(cloud.live()[SHOP, "/admin/"]).values()) == {10}


def test_its_runs_are_listed_taken_back_and_finished(operator):
    cloud, runs = operator.cloud, runs_of(operator)
    assert [run["job"] for run in runs] == ["rules", "block", "host", "shift", "rollback", "listener", "rules"]
    assert [run["status"] for run in runs] == ["failed", *["done"] * 6]

    # The shift is the last run of the site's files.
    succeeded(operator.rollback())
    assert weights(cloud.live()[API, "/"]) == {("10.0.1.1", 9000): 10}

    retry = cloud.apply(domain="blog.example.com", url="/", backends=[{"ip": "10.0.3.1", "port": 8080}])
    assert retry["run_id"] == runs[0]["run_id"]
