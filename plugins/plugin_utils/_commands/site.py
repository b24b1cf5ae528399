# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A role's run on a site: its files, each provider's options, and the jobs for the listeners that it covers."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from ...module_utils._apply.adapter import Adapter
from ...module_utils._config.site import ListenerSelector, Site, readable_content, says_origin
from ...module_utils._model.problems import Findings, RefusalError
from ...module_utils._model.rules import Settings
from ...module_utils._site.block_jobs import BlockJobs
from ...module_utils._site.clouds import Clouds
from ...module_utils._site.jobs import RulesJobs, RulesOptions, SiteJob
from ...module_utils._site.resolve import Target, providers_of, require_stated, resolve, targets_of
from ...module_utils._site.undo_jobs import UndoJobs
from ...module_utils._store.choice import SiteHint
from ...module_utils._tasks.rules import RulesOperation
from .._connection import provider_named
from .connection import connected, connected_to_target, task_params
from .context import PREFIX, Context, selection_in

# The role's variables that are options of the rule modules: those that say what is declared, and those of a write.
_DECLARING = (
    "load_balancer",
    "listener",
    "pools",
    "owns",
    "ignore",
    "keep_weights",
    "strict",
    "allow",
    "weights_file",
    "reason",
)
WRITING = ("purge", "purge_scope", "max_purge", "min_serving", "min_healthy", "expect_plan", "backup_file", "log_file")
ACCESS_LOG = ("access_log", "access_log_host", "access_log_format", "max_moved")


class SiteCommand:
    """What apply, drift, rollback and shift share. In a migration, the site is the target."""

    def __init__(self, context: Context, sources: list[str], overrides: Settings | None = None) -> None:
        """'overrides' beat the variables and module_defaults. One that is None takes an option away."""
        self.context, self.sources = context, sources
        variables = context.variables
        self.provider: str = variables.get("provider", "")
        # A purge is never taken from module_defaults, which may be meant for the play's other tasks.
        self._chosen: Settings = {"purge": False, "purge_scope": "domains", "src": sources, "undo_file": None}
        self._chosen |= context.chosen(*_DECLARING, *WRITING, *ACCESS_LOG, "wait_timeout") | (overrides or {})
        self._connected = connected
        if variables.get("action") == "migrate":
            self._connected, self.provider = connected_to_target, variables.get("target_provider", "clb")
            # A whole balancer is not narrowed to a listener in module_defaults.
            self._chosen |= {name: variables.get(f"target_{name}") for name in ("load_balancer", "listener")}
        self._operations: dict[str, RulesOperation] = {}
        self.findings = Findings()
        self.clouds = Clouds(self.connect)

    @cached_property
    def contents(self) -> list[Any]:
        """What its files hold, as far as they can be read."""
        return [file.sections for file in self.readable_site.files] or readable_content(self.sources)

    @cached_property
    def readable_site(self) -> Site:
        """The site, which is empty if its files are broken. That keeps nobody from its history."""
        with suppress(RefusalError):
            return Site.read(self.sources, Findings(), **self.context.environment)
        return Site([], Findings())

    def read_site(self) -> Site:
        site = (
            Site.read(self.sources, self.findings, **self.context.environment)
            if self.sources
            else Site([], self.findings)
        )
        self.findings.raise_errors()
        self.contents = [file.sections for file in site.files]
        return site

    def offline_options(self, provider: str) -> Settings:
        """Return a rule module's options for a provider that the run may never call, and needs no connection for."""
        return self.context.options(f"{provider}_forward_rule", self._chosen)

    def options(self, provider: str) -> RulesOptions:
        """Read and check the options for a provider's listeners."""
        operation = self._operation(provider)
        options = operation.options()
        operation.findings.raise_errors()
        self.findings.warnings += operation.findings.warnings
        return options

    def selections(self, site: Site) -> list[ListenerSelector]:
        """Return what the run names, for each provider that it covers."""
        providers = [self.provider] if self.provider else providers_of(site, PREFIX)
        selections = [selection_in(provider, self._operation(provider).params) for provider in providers]
        for selection in selections:
            require_stated(site, selection, ("load_balancer", "listener"), PREFIX)
        return selections

    def targets(self, site: Site) -> list[Target]:
        """List the listeners that the run covers."""
        selections = self.selections(site)
        named = selections[0]._replace(provider=self.provider)
        return targets_of(resolve(site, selections, self.clouds), site, named, PREFIX)

    def jobs(
        self, targets: list[Target], maker_for: Callable[[RulesOptions], RulesJobs | UndoJobs | BlockJobs]
    ) -> list[SiteJob]:
        """Make each listener's job."""
        providers = dict.fromkeys(target.selector.provider for target in targets)
        options = {provider: self.options(provider) for provider in providers}
        makers = {provider: maker_for(options[provider]) for provider in providers}
        jobs = []
        for target in targets:
            provider = target.selector.provider
            findings = options[provider].policy.findings()
            findings.add(self.findings)
            jobs.append(makers[provider].job(target, self.clouds.adapter(provider, target.ref.balancer), findings))
        return jobs

    def rules_folder(self) -> str:
        if not self.sources:
            return self.context.folder
        return self.sources[0] if os.path.isdir(self.sources[0]) else os.path.dirname(self.sources[0])

    def report_path(self, selectors: list[ListenerSelector], ending: str) -> str:
        """Name the report after the run's one listener, or else the site."""
        names = [
            str(self._chosen[name]) for name in ListenerSelector._fields[1:3] if self._chosen.get(name) is not None
        ]
        name = "-".join(selectors[0][1:3]) if len(selectors) == 1 else "-".join(names) if len(names) == 2 else "site"
        named: str | None = self.context.chosen("report_file").get("report_file")
        return named or os.path.join(self.rules_folder(), file_name(name) + ending)

    def _operation(self, provider: str) -> RulesOperation:
        if provider not in self._operations:
            operation = RulesOperation(provider_named(provider))
            options = self._connected(self.context, provider, f"{provider}_forward_rule", self._chosen)
            operation.load(task_params(self.context, operation, options))
            operation.findings.raise_errors()
            self._operations[provider] = operation
        return self._operations[provider]

    def connect(self, provider: str, region: str = "") -> Adapter:
        operation = self._operation(provider)
        operation.site_hint = site_hint(self.context, self.contents)
        return operation.connect(region)


def site_hint(context: Context, contents: Iterable[Any]) -> SiteHint:
    """Say which repository a step's files are in, and whether they keep the store there."""
    return SiteHint(context.sources()[0] if "src" in context.variables else context.folder, says_origin(contents))


def with_backups(jobs: list[SiteJob]) -> list[SiteJob]:
    """Have the store keep a backup of each listener that changes."""
    return [replace(job, job=replace(job.job, keeps_backup=True)) for job in jobs]


def file_name(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name)
