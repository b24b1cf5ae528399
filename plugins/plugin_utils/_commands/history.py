# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The history step, and the search for a run that it shares with the rollback."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress

from ...module_utils._config.environments import env_name, environment_files, require_env
from ...module_utils._config.site import ListenerSelector
from ...module_utils._http.errors import SetupError
from ...module_utils._model.problems import RefusalError, in_task, listing, refusal, shown
from ...module_utils._model.rules import Key, Settings
from ...module_utils._model.secret_values import masked_settings
from ...module_utils._plan.diff import escaped, side_lines
from ...module_utils._site.resolve import PROVIDER_NAMES, group_files
from ...module_utils._store.origin import Origin, names_of
from ...module_utils._store.store import BalancerStore
from ...module_utils._tasks.results import Result
from ...module_utils._undo.history import FiledRecord, runs_in
from ...module_utils._undo.record import BEGUN, FINISHED, STOPPED, RunRecord, by_listener
from .context import Context, selection_in
from .site import SiteCommand

MAX_LISTED = 20
_NO_REGION = "none"
_STATES = {BEGUN: "unfinished", STOPPED: "failed"}


class History:
    """The runs that the store has for the service that a command is pointed at. It asks no service.

    Outside the regions that the connection and the files name, only those runs count whose files stated a region.
    """

    def __init__(self, command: SiteCommand) -> None:
        self._command = command
        self._stores: list[BalancerStore] = []
        # By folder: the region of each store outside the connection's, and whether the files name it now.
        self._elsewhere: dict[str, tuple[str, bool]] = {}
        # By provider: why its part of the store cannot be told.
        self._errors: dict[str, RefusalError | SetupError] = {}
        providers = [command.provider] if command.provider else PROVIDER_NAMES
        for provider in providers:
            try:
                self._add_stores(provider)
            except (RefusalError, SetupError) as error:
                self._errors[provider] = error
        if len(self._errors) == len(providers):
            raise next(iter(self._errors.values()))
        self.runs = runs_in(self._stores)
        self._env = env_name(command.context.variables.get("env"))
        self.source = Origin("", src=command.sources, env=self._env).source

    def _add_stores(self, provider: str) -> None:
        command = self._command
        try:
            adapter = command.connect(provider)
        except SetupError:
            # The files may have been all that named a region. The store is the same for any.
            adapter = command.connect(provider, _NO_REGION)
            if not adapter.stores():
                raise
        stated = {file.selector.region for file in command.readable_site.files} - {""}
        named = {command.connect(provider, region).region for region in stated}
        for store in adapter.stores():
            self._stores.append(store)
            if store.key.region != adapter.region:
                self._elsewhere[store.folder] = store.key.region, store.key.region in named

    def _load(self, run: list[FiledRecord]) -> list[RunRecord]:
        """Read the records of a run that counts here, each with its region unless that is the connection's."""
        records, counts = [RunRecord.load(one.path) for one in run], False
        for filed, record in zip(run, records, strict=True):
            region, is_named = self._elsewhere.get(os.path.dirname(os.path.dirname(filed.path)), ("", True))
            counts = counts or is_named or bool(record.get("region"))
            record.header["region"] = record.get("region") or region
        return records if counts else []

    def read(self, run: list[FiledRecord]) -> list[RunRecord]:
        """Read a run's records, one for each listener that the command covers."""
        records = by_listener(self._load(run))
        for provider in {name for record in records for name in record.texts("providers")} & self._errors.keys():
            raise self._errors[provider]
        return [record for record in records if is_covered(self._command, record)]

    def with_id(self, run_id: object) -> list[RunRecord]:
        for run in self.runs:
            if run[0].run_id == str(run_id).strip() and (records := self.read(run)):
                return records
        raise refusal("forward_rules_run", f"the store has no run {shown(run_id)} here. {self._where()}")

    def last_of_src(self) -> list[RunRecord]:
        """Find the last run of the command's files. A later one that had these among others may be another team's."""
        if not self._env:
            require_env("", environment_files(self._command.sources))
        mine = set(names_of(self._command.sources))
        for run in self.runs:
            if run[0].source == self.source:
                if (records := self.read(run)) and self._fits_variables(records):
                    return records
            elif (records := self._of_other_src(run, mine)) and self._fits_variables(records):
                if all(set(one.texts("files")) <= mine <= set(one.texts("src")) for one in records):
                    return records
                message = (
                    f"the last run of these files applied {listing(records[0].texts('src'))}, and may be another team's: "
                    f"{describe(records)}. To take it back, or an earlier one, give its id as forward_rules_run."
                )
                raise refusal("forward_rules_src", message)
        message = f"the store has no run of {listing(sorted(mine))}{self._env and f' in {self._env}'}. {self._where()} An undo file goes in forward_rules_undo."
        raise refusal("forward_rules_src", message)

    def _fits_variables(self, records: list[RunRecord]) -> bool:
        """Tell whether a run was on the balancers that the files mean now, since variables can point them at others."""
        if not self._command.context.variables.get("variables"):
            return True
        meant = group_files(self._command.readable_site, ListenerSelector())
        return not meant or any(
            one.load_balancer in _balancer_names(record) and one.region in ("", record.get("region"))
            for one in meant
            for record in records
        )

    def _of_other_src(self, run: list[FiledRecord], mine: set[str]) -> list[RunRecord]:
        """Return the records of a run that declared something in these files. A shared file of pools does not count."""
        records: list[RunRecord] = []
        with suppress(RefusalError):  # another team's damaged record must not stop this one's rollback
            records = self.read(run) if run[0].source != Origin("").source else []
        files = {name for record in records if record.get("env") == self._env for name in record.texts("files")}
        return records if any(name in mine or os.path.dirname(name) in mine for name in files) else []

    def _where(self) -> str:
        unread = "".join(f" For {provider}: {error}" for provider, error in self._errors.items() if not self._stores)
        return f"Check the region, the endpoint and the store; the playbook history lists what there is.{unread}"

    def newest(self, source: str = "") -> Iterator[tuple[str, list[RunRecord]]]:
        """Yield a line for each run, with its records. With a source, only the runs of those files."""
        for run in self.runs:
            try:
                if source in ("", run[0].source) and (records := self.read(run)):
                    yield describe(records), records
            except RefusalError as error:
                yield f"{run[0].run_id} cannot be read: {in_task(error)}", []


def is_covered(command: SiteCommand, record: RunRecord) -> bool:
    """Tell whether the variables that narrow a run leave this listener in it, by the names that it had then."""
    provider = record.get("provider")
    if command.provider not in ("", provider) or provider not in PROVIDER_NAMES:
        return False
    wanted = selection_in(provider, command.offline_options(provider))
    listener_names = map(record.get, ("listener", "listener_id", "listener_name"))
    return wanted.load_balancer in _balancer_names(record) and wanted.listener in {"", *listener_names}


def _balancer_names(record: RunRecord) -> set[str]:
    return {"", record.get("load_balancer"), record.get("load_balancer_name")}


def _status(records: list[RunRecord]) -> str:
    return next((one.get("status") for one in records if one.get("status") in _STATES), FINISHED)


def describe(records: list[RunRecord]) -> str:
    """Say in one line who changed what, when and why."""
    first = records[0]
    head = [first.get("run_id"), f"{first.time[:19].replace('T', ' ')} UTC", first.get("job")]
    head += [
        first.get("takes_back") and f"of {first.get('takes_back')}",
        first.get("env") and f"in {first.get('env')}",
        first.get("user") and f"by {first.get('user')}",
    ]
    head += [f"({note})" for note in (_STATES.get(_status(records)), first.get("reason")) if note]
    changes = [
        f"{one.get('load_balancer_name') or one.get('load_balancer')} {one.port}: {one.summary}" for one in records
    ]
    return escaped(f"{' '.join(filter(None, head))}; {listing(changes, 3)}")


def _listener_view(record: RunRecord) -> Settings:
    where = zip(ListenerSelector._fields, (*record.where, record.get("region")), strict=True)
    return {name: part for name, part in where if part} | {"summary": record.summary}


def _view(records: list[RunRecord]) -> Settings:
    names = ("run_id", "time", "job", "user", "machine", "commit", "ci_job", "reason", "env", "takes_back")
    listeners = [_listener_view(one) for one in records]
    own = {name: records[0].get(name) or None for name in names}
    return own | {"status": _status(records), "src": records[0].texts("src"), "listeners": listeners}


def _details(record: RunRecord) -> Iterator[str]:
    yield f"{record.get('provider')} {record.get('load_balancer')} port {record.port}: {record.summary}"
    named = [("listener", record.header["listener_sides"])] if record.header.get("listener_sides") else []
    named += [(f"certificates {one.get('domain') or ''}", one) for one in record.header.get("bindings", ())]
    for name, sides in [*named, *((str(Key.of(rule)), rule) for rule in record.rules)]:
        yield f"@@ {name.strip()} @@"
        for mark, side in (("-", "before"), ("+", "after")):
            values = dict(masked_settings(sides.get(side) or {}))
            yield from (f"{mark}  {line}" for line in side_lines(values.pop("settings", {}) | values))


def history(context: Context) -> Result:
    """List the runs of a site's balancers, or of one balancer, newest first; or show one run."""
    command = SiteCommand(context, context.sources() if "src" in context.variables else [])
    found = History(command)
    if "run" in context.variables:
        records = found.with_id(context.variables["run"])
        view = _view(records)
        about = [f"{name}: {view[name]}" for name in ("machine", "commit", "ci_job", "env") if view[name]]
        lines = [describe(records), *about, *(line for record in records for line in _details(record))]
        context.show_line("\n".join(map(escaped, lines)))
        return {"changed": False, "runs": [view], "msg": f"{view['run_id']} is shown above."}
    # Ad-hoc changes and drains on a site's balancers are part of its history too.
    names = {selector.load_balancer for selector in group_files(command.readable_site, ListenerSelector())} or {""}
    lines, runs = [], []
    for line, records in found.newest():
        if len(lines) == MAX_LISTED:
            break
        if not records or any(names & _balancer_names(one) for one in records):
            lines.append(line)
            runs += [_view(records)] if records else []
    context.show_line("\n".join(lines))
    return {
        "changed": False,
        "runs": runs,
        "msg": f"The last {len(lines)} runs are listed above." if lines else "The store has no run here.",
    }
