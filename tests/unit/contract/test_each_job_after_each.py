# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Each job after each other, with no option set: none undoes another that it was not asked to.

A small model says what the requests should get after each job, and whether that is drift.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._site.resolve import PROVIDER_NAMES
from ansible_collections.l7lb.cloud.tests.unit.support import sweeps
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import rule_for
from ansible_collections.l7lb.cloud.tests.unit.support.role_jobs import Operator

BLUE, GREEN, DRAINED = {1, 2}, {3, 4}, 1
CERTIFICATES = {f"id-{age}": issue("a.com", "b.com", starts=age) for age in (-3, -2, -1)}


@dataclass
class Model:
    """What should be so. 'runs' has, for each run of the site's files, the values that it replaced."""

    green: int = 0
    extra: int = 5
    files_extra: int = 5
    is_drained: bool = False
    is_blocked: bool = False
    other_hosts: int = 1
    renewals: int = 0
    runs: list = field(default_factory=list)
    is_shifting: bool = False

    def hosts(self):
        web = (BLUE if self.green < 100 else set()) | (GREEN if self.green else set())
        out = {DRAINED} if self.is_drained else set()
        paths = {"/": web - out, "/extra": {self.extra, DRAINED} - out, "/admin": set() if self.is_blocked else {6}}
        return {("a.com", path): hosts for path, hosts in paths.items()} | {
            ("b.com", "/"): set(range(20, 20 + self.other_hosts))
        }

    @property
    def drifts(self):
        return self.extra != self.files_extra or (self.green > 0 and not self.is_shifting)


class Jobs:
    """Runs each job, and tells the model what it was asked to do."""

    def __init__(self, cloud, folder):
        self.cloud, self.site, self.model = cloud, Operator(cloud, folder), Model()
        listener = {"certificates": ["id--3"]} | (
            {"scheduler": "WeightRoundrobin"} if cloud.provider == "ucloud_alb" else {}
        )
        store = [{"provider": cloud.provider, "id": name, **one.entry} for name, one in CERTIFICATES.items()]
        cloud.sandbox.reset(cloud.layout([cloud.checked("b.com", "/", [20])], listener) | {"certificates": store})
        self._write_files()
        succeeded(self.site.apply())
        self.apply()

    def _write_files(self):
        cloud = self.cloud
        rules = [
            cloud.checked("a.com", "/admin", [6]),
            cloud.checked("a.com", "/extra", [DRAINED, self.model.files_extra]),
        ]
        rules.append(cloud.checked("a.com", "/", pool="blue"))
        pools = {name: list(map(cloud.host, sorted(hosts))) for name, hosts in (("blue", BLUE), ("green", GREEN))}
        self.site.declare(rules, pools=pools, owns=["a.com"], listener={"port": 443, "certificates": [{"id": "id--3"}]})

    def apply(self):
        model = self.model
        model.runs.append({"extra": model.extra})
        model.extra = model.files_extra = model.files_extra + 2
        self._write_files()
        succeeded(self.site.apply(purge=True))

    def nightly_apply(self):
        model = self.model
        if model.extra != model.files_extra:
            model.runs.append({"extra": model.extra})
            model.extra = model.files_extra
        succeeded(self.site.apply(purge=True))

    def ad_hoc_change(self):
        self.model.other_hosts += 1
        self.cloud.apply(**self.cloud.rule("b.com", "/", range(20, 20 + self.model.other_hosts)))

    def _set_host(self, state):
        self.model.is_drained = state == "drained"
        succeeded(self.cloud.run("backend", **self.cloud.host(DRAINED), state=state))

    def drain(self):
        self._set_host("drained")

    def restore(self):
        self._set_host("serving")

    def _shift(self, reaches, **how):
        model = self.model
        if not model.is_shifting and (reaches or 25) > model.green:
            model.runs.append({"green": model.green})
        if reaches is None and model.is_shifting:
            model.green = model.runs[-1].get("green", 0)
        model.green = max(model.green, reaches or 0)
        model.is_shifting = "killed_at" in how
        return self.site.shift(**how)

    def part_way_shift(self):
        succeeded(self._shift(25, killed_at=max(25, self.model.green)))

    def finished_shift(self):
        succeeded(self._shift(100))

    def failed_shift(self):
        assert self._shift(None, fails_at=100)["returned"]

    def block(self):
        self.model.is_blocked = True
        succeeded(self.site.job("block", block="a.com/admin"))

    def unblock(self):
        self.model.is_blocked = False
        succeeded(self.site.job("unblock", block="a.com/admin"))

    def renewal(self):
        self.model.renewals += 1
        succeeded(self.cloud.run("listener", port=443, certificates=[{"id": f"id-{self.model.renewals - 3}"}]))

    def export(self):
        """Export into another folder, which then has nothing to change."""
        exported = {"src": f"{self.site.folder}-exported/", "load_balancer": "shop"}
        succeeded(self.site.job("export", **exported))
        assert not succeeded(self.site.job("plan", check_mode=True, **exported))["changed"]

    def drift(self):
        assert self.site.drifts() == self.model.drifts

    def rollback(self):
        vars(self.model).update(self.model.runs[-1], is_shifting=False)
        succeeded(self.site.rollback())

    def check(self):
        cloud, model = self.cloud, self.model
        listener, found = cloud.listener(), {}
        for request in model.hosts():
            rule = rule_for(cloud.provider, listener["rules"], *request)
            backends = [
                one
                for one in rule["backends"]
                if one["weight"] and one.get("enabled", True) and not rule.get("fixed_response")
            ]
            found[request] = {int(one["instance_id"][-8:]) for one in backends}
        assert found == model.hosts()
        assert listener["certificates"] == [f"id-{model.renewals - 3}"]


JOBS = [name for name in vars(Jobs) if not name.startswith("_") and name != "check"]


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("first", JOBS)
def test_no_job_undoes_another(provider_cloud, tmp_path, monkeypatch, first):
    # Each pair runs on one provider, and in a full sweep on all.
    turn = (JOBS.index(first) + PROVIDER_NAMES.index(provider_cloud.provider)) % 3
    seconds = sweeps.cases(JOBS[turn::3], [job for job in JOBS if job not in JOBS[turn::3]])
    for number, pair in enumerate(itertools.product([first], seconds)):
        monkeypatch.setenv("L7LB_STORE", str(tmp_path / f"store-{number}"))
        jobs = Jobs(provider_cloud, tmp_path / f"site-{number}")
        for name in (*pair, "drift"):
            try:
                getattr(jobs, name)()
                jobs.check()
            except AssertionError as error:
                raise AssertionError(f"{name}, in {' and then '.join(pair)}: {error}") from error
