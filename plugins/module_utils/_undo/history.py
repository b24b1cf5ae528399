# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Files the records of runs in the store, and finds them again. A run has a record for each listener and each try."""

from __future__ import annotations

import json
import re
import secrets
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from .._model.problems import RefusalError
from .._model.rules import Key, RuleRef
from .._plan.plan import ListenerPlan, Plan
from .._store.origin import Origin
from .._store.store import BalancerStore
from .record import RunRecord

_RUNS, _UNFINISHED, _BACKUPS = "runs", "unfinished", "backups"
# The name says enough to pick a run, so a damaged record stops nobody who does not need it.
_NAME = re.compile(r"([0-9T.]+Z)\.(run-[0-9a-f]+)\.(\w+)\.[0-9]+\.json")
_RUN_ID = re.compile("run-[0-9a-f]+")


class FiledRecord(NamedTuple):
    """A record in the store, not yet read."""

    time: str
    run_id: str
    source: str
    path: str


def file_name(record: RunRecord, origin: Origin) -> str:
    time = re.sub("[-:]", "", record.time.partition("+")[0])
    return f"{_RUNS}/{time}Z.{origin.run_id}.{origin.source}.{record.port}.json"


def backup_name(record_name: str) -> str:
    return f"{_BACKUPS}/{record_name.removeprefix(f'{_RUNS}/').removesuffix('.json')}.backup.json"


def runs_in(stores: Collection[BalancerStore]) -> list[list[FiledRecord]]:
    """List the runs on these balancers, newest first, each with its records in the order of their writing."""
    for store in stores:
        store.refresh(with_history=True)
    filed = [
        FiledRecord(found[1], found[2], found[3], store.path_of(f"{_RUNS}/{found[0]}"))
        for store in stores
        for found in filter(None, map(_NAME.fullmatch, store.names_in(_RUNS)))
    ]
    runs: dict[str, list[FiledRecord]] = {}
    for record in sorted(filed, reverse=True):
        runs.setdefault(record.run_id, []).append(record)
    return [records[::-1] for records in runs.values()]


def new_run_id() -> str:
    return f"run-{secrets.token_hex(6)}"


def unfinished_run(store: BalancerStore, origin: Origin) -> str:
    """Return the id of a run of this very work that failed, was killed or has steps left; empty if there is none."""
    with suppress(RefusalError):  # the run itself will say so
        store.refresh()
    return _run_id_in(store, f"{origin.work}.json")


def _run_id_in(store: BalancerStore, name: str) -> str:
    try:
        run_id = str(store.read(f"{_UNFINISHED}/{name}", version=1).get("run_id"))
    except RefusalError:
        return ""  # the next try is then a run of its own, and nothing is lost
    return run_id if _RUN_ID.fullmatch(run_id) else ""


def mark_unfinished(store: BalancerStore, origin: Origin, plan: Plan) -> str:
    """Have the next run of the same work join this one, and return the name of the file that says so."""
    name = f"{_UNFINISHED}/{origin.work}.json"
    created = {str(RuleRef(part.listener.ref.port, key)) for part in plan.listeners for key in part.created}
    content = {"version": 1, "run_id": origin.run_id, "creates": sorted(created | _creates_of(store, origin))}
    store.write(name, json.dumps(content) + "\n")
    return name


def made_by_earlier_try(store: BalancerStore, origin: Origin, plan: ListenerPlan) -> frozenset[Key]:
    """Return the live rules that an unfinished run has created, if the plan adds only what that run was still to add."""
    arriving = [change.key for change in plan.rule_changes if change.arrives]
    creates = _creates_of(store, origin) if arriving else set()

    def was_planned(key: Key) -> bool:
        return str(RuleRef(plan.listener.ref.port, key)) in creates

    return frozenset(filter(was_planned, plan.listener.rules) if creates and all(map(was_planned, arriving)) else ())


def _creates_of(store: BalancerStore, origin: Origin) -> set[str]:
    with suppress(RefusalError, TypeError):
        return set(map(str, store.read(f"{_UNFINISHED}/{origin.work}.json", version=1).get("creates", ())))
    return set()


def mark_finished(store: BalancerStore, *run_ids: str) -> None:
    """Let no later run join these."""
    for name in store.names_in(_UNFINISHED):
        if _run_id_in(store, name) in filter(None, run_ids):
            store.remove(f"{_UNFINISHED}/{name}")
