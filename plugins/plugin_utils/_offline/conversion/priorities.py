# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Whether, of two rules that match one request, the same one wins after a conversion."""

from __future__ import annotations

from collections import defaultdict
from itertools import combinations

from ....module_utils._model.dialect import Dialect
from ....module_utils._model.rules import Rule
from ....module_utils._model.shapes import HostKind, PathKind, PathShape, Shape
from ....module_utils._routing.patterns import pattern
from ....module_utils._routing.samples import may_overlap
from .draft import CHANGED, SAME, Draft, key_of


def plain_shape(dialect: Dialect, rule: Rule) -> Shape:
    """Where every path is a regex: the prefix or exact path that it spells, if it is that simple."""
    host, path = dialect.shape(rule)
    if not dialect.ranks_paths:
        literal = ("", False) if path.text in ("", "/", ".*") else pattern(path.text).as_literal
        if literal and (literal[0].startswith("/") or literal == ("", False)):
            path = PathShape(PathKind.EXACT if literal[1] else PathKind.PREFIX, literal[0] or "/")
    return Shape(host, path)


def _target_shape(target: Dialect, draft: Draft, index: int = 0) -> Shape:
    entry = draft.entries[index]
    return target.shape(Rule(key_of(entry), entry, {}))


def in_target_order(drafts: list[Draft], source: Dialect, target: Dialect) -> list[Draft]:
    """Where only order separates rules, the first declared wins, so the strongest of each domain come first."""
    if target.ranks_paths:
        return drafts
    first = {draft.rule.key.domain: index for index, draft in reversed(list(enumerate(drafts)))}
    return sorted(drafts, key=lambda draft: (first[draft.rule.key.domain], source.shape(draft.rule).path.rank))


def check_priorities(drafts: list[Draft], source: Dialect, target: Dialect) -> None:
    """'drafts' come in the source's declared order."""
    if source.ranks_paths == target.ranks_paths:
        return
    groups = defaultdict(list)
    for draft in sorted((d for d in drafts if d.entries), key=lambda draft: source.shape(draft.rule).path.rank):
        groups[source.shape(draft.rule).host[:2]].append((draft, plain_shape(source, draft.rule).path))
    for group in groups.values():
        for (winner, strong), (loser, weak) in combinations(group, 2):
            if may_overlap(strong, weak):
                _compare(winner, loser, strong, weak, target)
        for draft, path in group:
            if path.kind is not PathKind.REGEX and path.text.endswith("/") and path.text != "/":
                draft.say(SAME, f"Only Tencent may redirect {path.text[:-1]} to {path.text}.")
    hosts = {(d, _target_shape(target, d, index).host) for d in drafts for index in range(len(d.entries))}
    if len({host for _draft, host in hosts if host.kind is HostKind.REGEX}) > 1:
        for draft in (draft for draft, host in hosts if host.kind is HostKind.REGEX):
            draft.say(CHANGED, "Its domain is one of several regexes, whose order is not known to carry over.")


def _compare(winner: Draft, loser: Draft, strong: PathShape, weak: PathShape, target: Dialect) -> None:
    """Say how two overlapping rules rank on the target. 'winner' is the one that wins on the source."""
    if target.ranks_paths:
        if _target_shape(target, loser).path.rank < _target_shape(target, winner).path.rank:
            winner.say(CHANGED, f"It is declared before {loser.rule.key}, which outranks it on {target.title}.")
            loser.say(CHANGED, f"On {target.title} it outranks {winner.rule.key}, which is declared before it.")
        else:
            reason = "It overlaps later rules, and is taken to win, though the source does not report its order."
            winner.say(SAME, reason)
    elif (strong.kind, weak.kind) == (PathKind.FIRM_PREFIX, PathKind.PREFIX) and len(weak.text) > len(strong.text):
        loser.say(CHANGED, f"It now loses to {winner.rule.key}; whether it did before is not certain.")
    elif strong.kind is weak.kind is PathKind.REGEX:
        loser.say(CHANGED, f"It now loses to {winner.rule.key}; the source does not report which regex came first.")
    else:
        reason = "Only order gives it priority there: keep it above the rules it overlaps, and create them together."
        winner.say(SAME, reason)
