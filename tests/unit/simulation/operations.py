# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What carries out a job: the modules' operations, and two that do on one listener what the playbooks do."""

from __future__ import annotations

from dataclasses import replace

from ansible_collections.l7lb.cloud.plugins.module_utils._config.site import ListenerSelector, Site
from ansible_collections.l7lb.cloud.plugins.module_utils._routing.request import parse_request
from ansible_collections.l7lb.cloud.plugins.module_utils._site.block_jobs import BlockJobs
from ansible_collections.l7lb.cloud.plugins.module_utils._site.resolve import resolve, targets_of
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.host import HostOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.listener import ListenerOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.results import rules_result
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.rules import RulesOperation


class RulesWithBackup(RulesOperation):
    """Leaves a backup in the store."""

    def options(self, with_access_log=True):
        options = super().options(with_access_log)
        return replace(options, records=options.records | {"keeps_backup": True})


class BlockOperation(RulesOperation):
    """Blocks the prefix that 'domain' and 'url' give, or with 'state: absent' lifts that block."""

    def _run(self, where, check_mode):
        prefix = parse_request(f"http://{self.params['domain']}{self.params['url']}")
        jobs = BlockJobs(self.options(), prefix, lifts=self.params["state"] == "absent")
        site, selection = Site([], self.findings), ListenerSelector(self.dialect.name, **where)
        self.findings.raise_errors()
        with self.clouds() as clouds:
            [target] = targets_of(resolve(site, [selection], clouds), site, selection)
            job = jobs.job(target, clouds.adapter(self.dialect.name, target.ref.balancer), self.findings)
            outcome, run = self.carry_out(job, check_mode)
        return rules_result(outcome, run, job.declaration.single, check_mode)


OPERATIONS = {"rules": RulesWithBackup, "host": HostOperation, "listener": ListenerOperation, "block": BlockOperation}
