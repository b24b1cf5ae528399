# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Each class of fault at each write of a listener's life: the report is true, and a rerun converges with no duplicate."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support import sweeps
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded

OLD, NEW = issue("a.com", days=10), issue("a.com")
STEPS = (
    {"certificates": [OLD.entry]},
    {"certificates": [NEW.entry], "name": "renewed"},
    {"state": "absent", "force": True},
)

pytestmark = [pytest.mark.slow, pytest.mark.sweep]


def state(cloud):
    """The listener, with its certificates' content in place of their ids."""
    everything = cloud.sandbox.state()
    chains = {one["id"]: one["cert"] for one in everything.get("certificates", ())}
    listeners = [one for one in everything["load_balancers"][0]["listeners"] if one["port"] == 8443]
    return [(one["name"], [chains[bound] for bound in one["certificates"]]) for one in listeners]


@pytest.mark.parametrize("kind", sweeps.cases(["internal_error", "lost_reply", "failed_task"], ["busy", "stuck_task"]))
def test_one_fault(cloud, kind):
    def run(step):
        return cloud.run("listener", port=8443, wait_timeout=30, **step)

    def prepare(steps):
        cloud.seed(task_seconds=0.1)
        for step in steps:
            succeeded(run(step))
            cloud.apply(listener=8443, **cloud.rule("a.com", "/", [1]))

    for number, step in enumerate(STEPS[:2] if cloud.api == "bmlb2" else STEPS):
        prepare(STEPS[:number])
        initial = state(cloud)
        succeeded(run(step))
        writes, final, uploads = list(cloud.writes), state(cloud), len(cloud.sandbox.state()["certificates"])
        for at, action in sweeps.numbered_writes(writes):
            prepare(STEPS[:number])
            cloud.sandbox.inject(kind, at=at, writes_only=True)
            result = run(step)
            cloud.sandbox.settle()
            assert state(cloud) == final if not result.get("failed") else result["error"]["name"], action
            assert result["changed"] or state(cloud) == initial, action
            again = run(step)
            # BMLB keeps a listener that it failed to create, and nothing deletes a listener unasked.
            if "whose creation failed" in again.get("msg", ""):
                assert (cloud.provider, number, kind) == ("bmlb", 0, "failed_task") and "state: absent" in again["msg"]
                if cloud.api == "bmlb2":
                    continue
                succeeded(run({"state": "absent"}))
                again = run(step)
            succeeded(again)
            # BMLB lists no certificates, so one whose id was lost with the reply cannot be found.
            lost = cloud.provider == "bmlb" and kind == "lost_reply" and "Upload" in action
            assert (state(cloud), len(cloud.sandbox.state()["certificates"])) == (final, uploads + lost), action
