# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""An access log limits the role's apply, and nothing else that it does."""

from __future__ import annotations

from pathlib import Path

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.steps import planned


@pytest.mark.parametrize("given_as", ["variables", "module_defaults"])
def test_only_an_apply_is_weighed(start_cloud, tmp_path, monkeypatch, given_as):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1])])
    rules = [cloud.rule("a.com", path, pool="blue") for path in ("/", "/x")]
    site = {"provider": "clb", "listener": 443, "pools": {"blue": [cloud.host(1)], "green": [cloud.host(2)]}}
    variables = {"src": str(save(tmp_path / "shop.json", site | {"rules": rules}))}
    variables |= {"shift_from": "blue", "shift_to": "green", "shift_steps": [100], "shift_pause": 0}
    monkeypatch.chdir(tmp_path)
    Path("access.log").write_text("".join(f'::1 - - [x] "GET /{path} HTTP/1.1" 200 1\n' for path in "xabc"))
    log = {"access_log": "access.log", "access_log_host": "a.com", "max_moved": 10}

    def step(name, **arguments):
        own, defaults = (log, {}) if given_as == "variables" else ({}, log)

        return steps.step(name, variables | own, cloud.connection | defaults, arguments)

    refused = step("plan")
    assert refused["failed"] and "set max_moved: 25." in refused["msg"]
    assert succeeded(step("drift"))["drifted"]
    log["max_moved"] = 25
    applied = succeeded(step("apply", **planned(step("plan"))))
    assert "This moves 25% of the requests in this log" in Path(applied["report_file"]).read_text()

    log["max_moved"] = 0
    Path("access.log").unlink()
    assert succeeded(step("drift"))["drifted"] == [] and succeeded(step("plan_shift"))["steps"] == [100]
    assert succeeded(step("roll_back", **planned(step("plan_rollback"))))["changed"]
    assert list(cloud.live()) == [("a.com", "/")]
