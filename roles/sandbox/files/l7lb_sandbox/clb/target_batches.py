# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The three actions on the targets of many rules, and the ways in which they may fall short."""

from __future__ import annotations

from functools import partial

from ..plugin import Write
from ..refusals import Refused
from ..tencent.rule_seeds import DEFAULT_WEIGHT
from ..wire import Fields
from . import grammar
from .lookup import find_rule
from .target_writes import Item, Step, TargetWrites, carry_out, target_of

MAX_TARGETS, MAX_WEIGHED_RULES, MAX_WEIGHED_OF_A_RULE = 500, 100, 50


class TargetBatches(TargetWrites):
    """The option target_batches says how much of a call is carried out."""

    def bind(self, step: Step, params: Fields) -> Write:
        """Bad input refuses the call. A target that does not fit the state is skipped, and its listener reported."""
        self._require_offered()
        if self.options["target_batches"] == "classic_network":
            raise Refused("invalid_parameter", "this action is for load balancers in a VPC")
        grammar.check_size(params["Targets"], MAX_TARGETS, "Targets")
        present: dict[str, set[tuple[str, int]]] = {}
        failures: dict[str, str] = {}
        admitted = []
        for entry in params["Targets"]:
            listener = self.idle_listener(params | entry)
            rule, target = find_rule(listener, entry), target_of(entry, DEFAULT_WEIGHT)
            try:
                self.admit(step, rule, target, present.setdefault(rule.id, set(rule.targets)))
            except Refused as refusal:
                failures.setdefault(listener.id, refusal.message)
            else:
                admitted.append((listener, rule.id, target))
        done, skipped = self._split(admitted)
        if self.options["target_batches"] == "half_reported":
            failures |= {listener.id: "only a part of the batch was applied" for listener, _rule, _target in skipped}
        fields = {"FailListenerIdSet": self.context.or_null(list(failures)), "Message": "; ".join(failures.values())}
        return self._task(step, params, done, fields, cut_short=bool(skipped))

    def weigh(self, params: Fields) -> Write:
        self._require_offered()
        entries = params["ModifyList"]
        grammar.check_size(entries, MAX_WEIGHED_RULES, "ModifyList")
        if len({entry["LocationId"] for entry in entries}) != len(entries):
            raise Refused("repeated", "the same rule is given twice")
        admitted = []
        for entry in entries:
            listener = self.idle_listener(params | entry)
            rule = find_rule(listener, entry)
            grammar.check_size(entry["Targets"], MAX_WEIGHED_OF_A_RULE, "Targets")
            grammar.check_values(entry)
            present = set(rule.targets)
            for fields in entry["Targets"]:
                target = target_of(fields, entry.get("Weight", DEFAULT_WEIGHT))
                self.admit("weigh", rule, target, present)
                admitted.append((listener, rule.id, target))
        if len(admitted) > MAX_TARGETS:
            raise Refused("invalid_parameter", f"a call takes at most {MAX_TARGETS} targets in all")
        done, skipped = self._split(admitted)
        if skipped and self.options["target_batches"] == "half_reported":
            # Its reply has no field for a failure.
            return self.write(params, partial(carry_out, "weigh", done), partial=True)
        return self._task("weigh", params, done, {}, cut_short=bool(skipped))

    def _require_offered(self) -> None:
        if self.options["target_batches"] == "denied":
            raise Refused("read_only", "this key may not call the batch actions")
        if self.options["target_batches"] == "unknown":
            raise Refused("unknown_action", "there are no batch actions here")

    def _split(self, items: list[Item]) -> tuple[list[Item], list[Item]]:
        """What is done and what is skipped. Half is every second target, so that it also cuts through rules."""
        if len(items) > 1 and self.options["target_batches"].startswith("half_"):
            return items[1::2], items[::2]
        return items, []

    def _task(self, step: Step, params: Fields, done: list[Item], fields: Fields, cut_short: bool) -> Write:
        write = self.write(params, partial(carry_out, step, done), fields)
        if cut_short and self.options["target_batches"] == "half_failed":
            write.change.fails = True
            write.change.on_failure = write.change.apply
        return write
