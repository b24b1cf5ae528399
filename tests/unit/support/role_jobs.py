# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The roles' jobs as an operator runs them, with no option set: each takes the steps that its tasks do."""

from __future__ import annotations

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save
from ansible_collections.l7lb.cloud.tests.unit.support.steps import planned, step


class Operator:
    """Works on the site in one folder. 'lines' has what the last job showed."""

    def __init__(self, cloud, folder, **variables):
        self.cloud, self.folder, self.lines = cloud, folder, []
        folder.mkdir(exist_ok=True)
        connection = {name: value for name, value in cloud.connection.items() if name != "load_balancer"}
        self.variables = {"src": folder, "provider": cloud.provider, "connection": connection} | variables

    def declare(self, rules, name="site", listener=443, **sections):
        header = {"provider": self.cloud.provider, "load_balancer": "shop", "listener": listener}
        return save(self.folder / f"{name}.yml", header | {"rules": rules} | sections)

    def step(self, name, arguments=None, check_mode=False, **variables):
        return step(name, self.variables | variables, None, arguments, check_mode, self.lines)

    def job(self, name, **variables):
        """Run a job that is one step."""
        self._begin()
        return self.step(name, **variables)

    def apply(self, **variables):
        return self._plan_and_write("plan", "apply", variables)

    def rollback(self, **variables):
        return self._plan_and_write("plan_rollback", "roll_back", variables)

    def drifts(self, **variables):
        return bool(succeeded(self.job("drift", **variables))["drifted"])

    def shift(self, steps=(25, 100), fails_at=None, killed_at=None, **variables):
        """Shift from blue to green. A check fails, or the playbook is killed, once that share is reached."""
        self._begin()
        variables = {"shift_from": "blue", "shift_to": "green", "shift_steps": steps, "shift_pause": 0} | variables
        plan = self.step("plan_shift", check_mode=True, **variables)
        if plan.get("failed"):
            return plan
        run = {"run_id": plan["run_id"]}
        for percent in plan["steps"]:
            result = self.step("move_share", run | {"percent": percent}, **variables)
            if percent == killed_at:
                return result
            if result.get("failed") or percent == fails_at:
                return self.step("shift_back", run | {"cause": result.get("msg", "a check failed.")}, **variables)
        succeeded(self.step("end_shift", **variables))
        return result

    def _begin(self):
        self.lines.clear()
        self.cloud.sandbox.calls.clear()

    def _plan_and_write(self, planning, writing, variables):
        self._begin()
        plan = self.step(planning, check_mode=True, **variables)
        if plan.get("failed") or not (plan["changed"] or "updates_store" in plan):
            return plan
        return self.step(writing, planned(plan), **variables)
