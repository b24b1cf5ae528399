# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the record of what a run did to one listener. The store keeps it, and the option undo_file writes a copy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from datetime import datetime, timezone
from typing import Any

from .._config.documents import UNDO_FORMAT, read_document
from .._config.rules import PORT
from .._config.values import Anything, Integer, ListOf, Record, Text, UnreadMapping
from .._model.certificates import Tls
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, Place, Problem, RefusalError, listing, refusal, shown
from .._model.rules import Key, Settings
from .._model.settings import Setting
from .._plan.changes import DONE, FAILED, PENDING, Change
from .._plan.plan import ListenerPlan
from .._store.files import rules_json
from .._store.origin import Origin
from .sides import not_covered, recorded_bindings, recorded_listener, recorded_rules, tls_side

FORMAT_VERSION = 2
# How far a run came. A killed one stays as begun.
BEGUN, FINISHED, STOPPED = "begun", "done", "failed"
# Names and reasons are people's own text, which may hold any character.
_FOR_PEOPLE = "load_balancer_name listener_name summary reason user machine commit ci_job env src files not_covered"
_HEADER = Record(
    *(Setting(name, Text(), required=True) for name in ("format", "time", "provider", "load_balancer")),
    *(Setting(name, Text()) for name in ("listener_id", "plan_id", "run_id", "job", "takes_back", "status", "region")),
    *(Setting(name, Anything()) for name in ("version", *_FOR_PEOPLE.split())),
    *(Setting(name, ListOf(UnreadMapping())) for name in ("bindings", "blocked", "unblocked")),
    Setting("providers", ListOf(Text())),
    Setting("listener", PORT, required=True),
    Setting("listener_sides", UnreadMapping()),
    Setting("rules", ListOf(UnreadMapping()), required=True),
)

# A rule's 'before' or 'after', with a key for each setting and each backend.
_FlatSide = dict[Any, Any]


@dataclass
class RunRecord:
    """Both sides of all that a run changes on one listener, and who changed it."""

    header: Settings
    rules: list[Settings]
    # Where it was read from.
    place: Place = TASK

    @classmethod
    def of_plan(cls, dialect: Dialect, plan: ListenerPlan, plan_id: str, origin: Origin) -> RunRecord:
        """Describe a plan, as it would be without blocks, before its first write."""
        ref = plan.listener.ref
        header = {
            "format": UNDO_FORMAT,
            "version": FORMAT_VERSION,
            "time": datetime.now(timezone.utc).isoformat(timespec="microseconds"),
            "status": BEGUN,
            **origin.header(),
            "provider": dialect.name,
            "load_balancer": ref.balancer.id,
            "load_balancer_name": ref.balancer.name,
            "listener": ref.port,
            "listener_id": ref.id,
            "listener_name": ref.name,
            "plan_id": plan_id,
            "not_covered": list(not_covered(dialect, plan)),
            "listener_sides": recorded_listener(dialect, plan),
            "bindings": list(recorded_bindings(dialect, plan).values()),
            "blocked": list(map(asdict, plan.lays)),
            "unblocked": [
                asdict(one) for one in plan.listener.blocks if one in plan.lifts or any(map(one.is_at, plan.lays))
            ],
        }
        return cls(header, list(recorded_rules(dialect, plan).values()))

    @classmethod
    def of_content(cls, content: Settings, place: Place) -> RunRecord:
        """Check a file's header, which takes no provider. Its rules are checked when they are needed."""
        if not Integer((1, FORMAT_VERSION)).accepts(content.get("version")):
            found = shown(content.get("version"))
            message = (
                f"is {found}, but this release reads undo files up to format {FORMAT_VERSION}. Upgrade the collection."
            )
            raise RefusalError(Problem(place.describe(("version",)), "version", message))
        header, faults = _HEADER.read(content)
        findings = Findings()
        for inner, message in faults:
            findings.error(place, inner, f"{message} The undo file is damaged; go back with a backup.")
        findings.raise_errors()
        rules = header.pop("rules")
        return cls(header, rules, place)

    @classmethod
    def load(cls, path: str) -> RunRecord:
        content, place = read_document(path)
        if not is_record(content):
            raise refusal("", f"{path} is not an undo file. To go back to a backup or a rules file, use apply.")
        return cls.of_content(content, place)

    def text(self) -> str:
        header = {name: value for name, value in self.header.items() if value}
        return rules_json(header | {"summary": self.summary}, self.rules)

    def get(self, name: str) -> str:
        """Return a text of the header, which is empty if it has none."""
        return str(self.header.get(name) or "")

    def texts(self, name: str) -> list[str]:
        found = self.header.get(name)
        return list(map(str, found)) if isinstance(found, list) else []

    @property
    def time(self) -> str:
        return self.get("time")

    @property
    def port(self) -> int:
        return int(self.header["listener"])

    @property
    def where(self) -> tuple[str, str, int]:
        return self.get("provider"), self.get("load_balancer"), self.port

    @property
    def summary(self) -> str:
        header = self.header
        parts = [
            f"{name} {one.get('domain')}{one.get('path')}"
            for name in ("blocked", "unblocked")
            for one in header.get(name, ())
        ]
        parts += [f"listener {_action(header['listener_sides'])}"] if header.get("listener_sides") else []
        parts += ["certificates changed"] if any(one.get("after") for one in header.get("bindings", ())) else []
        if counts := Counter(map(_action, self.rules)):
            tally = ", ".join(f"{number} {action}" for action, number in sorted(counts.items()))
            parts.append(f"{tally}: {listing(map(Key.of, self.rules), 3)}")
        return "; ".join(parts) or "no rule changed"

    def settle(self, plan: ListenerPlan, statuses: Mapping[Change, str], listener: Listener, is_done: bool) -> None:
        """Drop the rules that the run never touched: if they get the planned values later, that is someone else's work.

        'plan' is the one that was carried out, and 'listener' is as it was last read.
        """
        rules = {Key.of(entry): entry for entry in self.rules}
        by_key: dict[Key, list[Change]] = {}
        for change in plan.changes:
            rule = plan.outcome.get(change.key) or plan.listener.rules.get(change.key)
            for key in (change.key, *(rule.other_keys if rule else ())):
                by_key.setdefault(key, []).append(change)
        for key in by_key.keys() & rules.keys():
            entry, outcomes = rules[key], {statuses[change] for change in by_key[key]}
            as_it_was = all(change.state_in(listener) == change.state_in(change.listener) for change in by_key[key])
            if outcomes <= {PENDING, FAILED} and as_it_was:
                del rules[key]
            elif outcomes == {DONE}:
                entry["done"] = True
                if entry["before"] is None and key in listener.rules and not listener.unblocked:
                    # Only now is it known what the service chose for the settings that were not declared.
                    entry["after"]["settings"] = listener.rules[key].settings | entry["after"].get("settings", {})
        self.rules = list(rules.values())
        for binding in self.header["bindings"]:
            binding["after"] = tls_side(listener.tls.get(binding["domain"], Tls()))
        if listener.exists:
            self.header |= {"listener_id": listener.ref.id, "listener_name": listener.ref.name}
        self.header["status"] = FINISHED if is_done else STOPPED

    def joined(self, later: RunRecord) -> RunRecord:
        """Return one record for this and a later part of the same run."""
        rules = {Key.of(rule): rule for rule in self.rules}
        for rule in later.rules:
            earlier = rules.pop(Key.of(rule | {"url": (rule.get("before") or {}).get("url", rule.get("url"))}), None)
            earlier = earlier or rules.pop(Key.of(rule), None)
            rules[Key.of(rule)] = rule if earlier is None else _joined_rules(earlier, rule)
        first, last = self.header, later.header
        header = last | {name: [*first.get(name, ()), *last.get(name, ())] for name in ("not_covered", "blocked")}
        # A block that the later part found half laid or half lifted is the earlier part's work, and no state to go back to.
        touched = {(one["domain"], one["path"]) for name in ("blocked", "unblocked") for one in first.get(name, ())}
        found = [one for one in last.get("unblocked", ()) if (one["domain"], one["path"]) not in touched]
        header["unblocked"] = [*first.get("unblocked", ()), *found]
        own = [one["listener_sides"] for one in (first, last) if one.get("listener_sides")]
        header["listener_sides"] = _joined_sides(*own) if len(own) == 2 else next(iter(own), {})
        bindings = {one.get("domain"): one for one in first.get("bindings", ())}
        for one in last.get("bindings", ()):
            bindings[one.get("domain")] = one | {"before": bindings.get(one.get("domain"), one).get("before")}
        header["bindings"] = list(bindings.values())
        kept = [rule for rule in rules.values() if rule.get("before") != rule.get("after")]
        # Its lines are those of no one file any more.
        return RunRecord(header, kept, Place((), later.place.file, lambda _path: 1))


def is_record(content: Any) -> bool:
    """Return whether a file's content is that of an undo file."""
    return isinstance(content, dict) and content.get("format") == UNDO_FORMAT


def by_listener(records: Iterable[RunRecord]) -> list[RunRecord]:
    """Join the parts of each run that are for one listener. The last to be written to comes first."""
    joined: dict[object, RunRecord] = {}
    for record in sorted(records, key=lambda one: one.time):
        name = record.get("run_id") or record.place.file, record.where
        try:
            joined[name] = joined[name].joined(record) if name in joined else record
        except (LookupError, TypeError, AttributeError):
            raise refusal(
                "", f"{record.place.file} is damaged, or an earlier part of its run is. Go back with a backup."
            ) from None
    return list(joined.values())[::-1]


def _action(sides: Settings) -> str:
    if sides.get("before") is None:
        return "created"
    if sides.get("after") is None:
        return "deleted"
    drains = [one["drain"] is not False for one in sides["after"].get("backends", ()) if "drain" in one]
    return "updated" if not drains else "drained" if any(drains) else "restored"


def _joined_sides(earlier: Settings, later: Settings) -> Settings:
    """Give each value as it was before the first part that changed it, and as the last such part left it."""
    first_before, first_after = earlier.get("before"), earlier.get("after")
    last_before, last_after = later.get("before"), later.get("after")
    if first_after is None and last_before is not None:
        first_after = first_before  # its deletion was planned, and never came
    in_earlier, in_later = {*(first_before or ()), *(first_after or ())}, {*(last_before or ()), *(last_after or ())}
    before = {name: value for name, value in (last_before or {}).items() if name not in in_earlier}
    after = {name: value for name, value in (first_after or {}).items() if name not in in_later}
    return {
        "before": None if first_before is None else before | first_before,
        "after": None if last_after is None else after | last_after,
    }


def _joined_rules(earlier: Settings, later: Settings) -> Settings:
    if later.get("before") is None and None not in (earlier.get("before"), earlier.get("after")):
        return later  # someone else has deleted it in between
    flat: list[Settings] = [{side: _flat(rule.get(side)) for side in ("before", "after")} for rule in (earlier, later)]
    first, last = flat
    for name, value in (last["before"] or {}).items() if first["before"] and first["after"] else ():
        # A setting that someone else gave a third value between the two parts goes back to that.
        if name[0] == "settings" and value not in (first["before"].get(name), first["after"].get(name)):
            first["before"][name] = value
    joined = _joined_sides(first, last)
    if not later.get("done"):
        joined["after"] = _with_earlier_work(joined, first)
    sides = {side: _nested(values) for side, values in joined.items()}
    return later | sides | {"was_empty": earlier.get("was_empty", False)}


def _with_earlier_work(joined: dict[str, _FlatSide | None], earlier: dict[str, _FlatSide | None]) -> _FlatSide | None:
    """Return the joined 'after', with what the earlier part did and an unfinished later one was to undo.

    It may still be there, and a value that is the same on both sides would never be taken back.
    """
    if joined["before"] == joined["after"]:
        return earlier["after"]
    if joined["after"] is None or earlier["after"] is None:
        return joined["after"]
    before, after = joined["before"] or {}, dict(joined["after"])
    for name in {*(earlier["before"] or ()), *earlier["after"]}:
        if before.get(name) == after.get(name):
            after.pop(name, None)
            if name in earlier["after"]:
                after[name] = earlier["after"][name]
    return after


def _flat(side: Settings | None) -> _FlatSide | None:
    """Give each setting and each backend of a rule's side a key of its own."""
    if side is None:
        return None
    values: _FlatSide = {(name, ""): side[name] for name in ("url", "redirect") if name in side}
    values |= {("settings", name): value for name, value in side.get("settings", {}).items()}
    return values | {
        ("backends", (one.get("instance_id"), one.get("ip"), one["port"])): one for one in side.get("backends", ())
    }


def _nested(values: _FlatSide | None) -> Settings | None:
    if values is None:
        return None
    side: Settings = {}
    for (part, name), value in values.items():
        if part == "backends":
            side.setdefault(part, []).append(value)
        elif part == "settings":
            side.setdefault(part, {})[name] = value
        else:
            side[part] = value
    return side
