# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which listeners a shift covers when some of the files are faulty."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.commands.test_shift_steps import Release
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save


@pytest.fixture
def plan_with(start_cloud, tmp_path):
    """Plans a shift of port 443, with this in the file of port 80."""
    release = Release(start_cloud("clb"), tmp_path)

    def plan(content, strict):
        save(release.folder / "b.json", {"provider": "clb", "load_balancer": "shop", **content})
        release.variables |= {"strict": strict, "shift_steps": [50]}
        return release.step("plan_shift")

    return plan


@pytest.mark.parametrize("strict", [False, "false"])
def test_what_strict_lets_pass_on_another_listener_does_not_stop_it(plan_with, strict):
    plan = succeeded(plan_with({"listener": {"port": 80, "name": "x" * 300}, "rules": []}, strict))
    assert plan["listener"] == "443"


@pytest.mark.parametrize("strict", [True, False])
def test_a_faulty_rule_that_may_use_the_pool_is_never_passed_over(plan_with, strict):
    plan = plan_with({"listener": 80, "rules": [{"domain": "b.com", "url": "/", "pool": "bleu"}]}, strict)
    assert plan.get("failed") and "Did you mean 'blue'" in plan["msg"]
