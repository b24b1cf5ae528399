# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What all operations share: options in, a connection, and failures as results."""

from __future__ import annotations

import json
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache

from .._apply.adapter import Adapter
from .._apply.job import Job, Run
from .._config.scope import POLICY_SETTINGS, Policy
from .._config.site import ListenerSelector
from .._config.values import FilePath, ListOf, Record, Text
from .._http.errors import CloudError, SetupError
from .._http.transport import HAS_REQUESTS
from .._model.listeners import Balancer, ListenerRef
from .._model.problems import TASK, Findings, RefusalError, refusal, shown
from .._model.rules import Settings
from .._model.settings import Setting
from .._providers.provider import Provider
from .._site.apply import apply_site
from .._site.clouds import Clouds
from .._site.jobs import SiteJob
from .._site.plan import Outcome, plan_site
from .._store.choice import SiteHint, Store
from .results import Result, failure_result, findings_result

_LONGEST_WAIT = 7 * 24 * 3600
_LONGEST_REASON = 500
WEIGHTS_FILE = Setting("weights_file", FilePath())
REASON = Setting("reason", Text(verbatim=True))
# The options of every operation that writes.
RECORDS = (Setting("backup_file", FilePath()), Setting("log_file", FilePath()), WEIGHTS_FILE)


class Operation(ABC):
    """One kind of task, on one provider. It knows nothing of Ansible."""

    # The selectors that it has, and those that a task must give.
    selector_names: tuple[str, ...] = ("load_balancer", "listener")
    required: tuple[str, ...] = ("load_balancer",)

    def __init__(self, provider: Provider) -> None:
        self.provider = provider
        self.dialect = provider.dialect
        self.selectors = [
            Setting(name, Text(), (f"{name}_id",), required=name in self.required) for name in self.selector_names
        ]
        self.params: Settings = {}
        self.findings = Findings()
        self.site_hint = SiteHint()
        # One for all its balancers, so that a git store is fetched once.
        self._find_store = cache(lambda: Store(self.params.get("store"), self.site_hint))

    @abstractmethod
    def settings(self) -> Sequence[Setting]:
        """Its options, besides the selectors and those of the connection."""

    @abstractmethod
    def _run(self, where: Settings, check_mode: bool) -> Result:
        """'where' has the selectors' values. May raise what 'run' reports."""

    def run(self, params: Settings, check_mode: bool) -> Result:
        """The connection's options come checked, and the others as they were typed. A failure has 'error'."""
        try:
            self.load(params)
            result = self._run(self.read(self.selectors), check_mode)
        except (RefusalError, SetupError, CloudError) as error:
            result = {"changed": False} | failure_result(error)
        return result | findings_result(self.findings)

    def load(self, given: Settings) -> None:
        """Take a task's options, ready to be read."""
        params = self.params = dict(given)
        self.findings = Findings()
        for setting in self.selectors:
            if str(params.get(setting.aliases[0])) == str(params.get(setting.name)):
                params.pop(setting.aliases[0], None)
        for setting in self.settings():
            # The key=value form of an ad-hoc command gives lists and mappings as text.
            is_list = isinstance(setting.kind, ListOf)
            item = setting.kind.item if isinstance(setting.kind, ListOf) else setting.kind
            if item.option_type != "dict" or params.get(setting.name) is None:
                continue
            with suppress(ValueError, RecursionError, TypeError):
                params[setting.name] = json.loads(params[setting.name])
            if not isinstance(params[setting.name], list if is_list else dict):
                message = f"must be {'a list' if is_list else 'a mapping'}, not {shown(params[setting.name])}."
                raise refusal(setting.name, f"{message} In an ad-hoc command, give all of -a as one JSON object.")
        for name in ("timeout", "wait_timeout"):
            if not 0 < params[name] <= _LONGEST_WAIT:
                self.findings.error(TASK, name, f"must be a number of seconds above 0, up to {_LONGEST_WAIT}.")

    def read(self, settings: Iterable[Setting]) -> Settings:
        """The good values of these options. What is wrong goes to the findings."""
        record = Record(*settings)
        fields, faults = record.read({name: value for name, value in self.params.items() if record.knows(name)})
        for inner, message in faults:
            self.findings.error(TASK, inner, message)
        return fields

    def read_files(self, settings: Iterable[Setting] = RECORDS) -> Settings:
        """The paths that these options give. A blank one, as from an unset variable, is no file."""
        paths = self.read(settings)
        for name, path in paths.items():
            if not path.strip():
                self.findings.warn(TASK, name, "is empty, so no such file is used. Give a path, or leave it out.")
        return {name: path for name, path in paths.items() if path.strip()}

    def read_reason(self) -> str:
        """Return the reason on one line, since it is often a commit's message."""
        return " ".join(str(self.params.get(REASON.name) or "").split())[:_LONGEST_REASON]

    def read_policy(self) -> Policy:
        policy = Policy(**self.read(POLICY_SETTINGS))
        self.findings.strict, self.findings.allow = policy.strict, policy.findings().allow
        return policy

    def clouds(self) -> Clouds:
        """Prepare to connect. Input that is known to be bad never gets as far as a request."""
        self.findings.raise_errors()
        return Clouds(lambda _provider, region: self.connect(region))

    def connect(self, region: str = "") -> Adapter:
        """Open a connection. A region that a file states beats the task's."""
        if not HAS_REQUESTS:
            raise SetupError(
                f"the Python package requests is missing from {sys.executable}. Install it there with pip."
            )
        self._find_store()  # before any thread needs it
        params = self.params | {"region": region} if region else self.params
        adapter = self.provider.connect(params, self.provider.credentials(params))
        adapter.find_store = self._find_store
        return adapter

    @contextmanager
    def connected(self, where: Settings) -> Iterator[tuple[Adapter, Balancer, list[ListenerRef]]]:
        """Find the balancer that a task names, with all its listeners."""
        with self.clouds() as clouds:
            name = self.dialect.name
            balancer = clouds.balancer(name, where["load_balancer"])
            yield clouds.adapter(name, balancer), balancer, clouds.listeners(name, balancer)

    def carry_out(self, job: SiteJob, check_mode: bool) -> tuple[Outcome, Run]:
        """Plan or apply a site of one job. Raises what came before there was a plan."""
        [outcome] = (plan_site if check_mode else apply_site)([job]).outcomes
        self.findings.add(outcome.findings)
        if outcome.run is None:
            raise outcome.error or outcome.findings.as_refusal()
        return outcome, outcome.run

    def site_job(self, adapter: Adapter, job: Job) -> SiteJob:
        return SiteJob(ListenerSelector(self.dialect.name, job.balancer.id), adapter, job, self.findings)
