# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Checks that a converted rule gets the same requests: it matches the same, and wins against the same rules."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations

from ...module_utils._model.dialect import Dialect, HostKind, HostShape, PathKind, PathShape, Shape
from ...module_utils._model.problems import shown
from ...module_utils._model.rules import Rule
from ...module_utils._routing.patterns import pattern
from ...module_utils._routing.proofs import ProofResult, find_host, find_path, may_overlap, rival_pairs
from .drafts import CHANGED, SAME, RuleDraft, key_of


def plain_shape(dialect: Dialect, rule: Rule) -> Shape:
    """Return a rule's shape. Where every path is a regex, a simple one becomes the prefix or path it spells."""
    host, path = dialect.shape(rule)
    if not dialect.ranks_paths:
        literal = ("", False) if path.text in ("", "/", ".*") else pattern(path.text).as_literal
        if literal and (literal[0].startswith("/") or literal == ("", False)):
            path = PathShape(PathKind.EXACT if literal[1] else PathKind.PREFIX, literal[0] or "/")
    return Shape(host, path)


def _target_shape(target: Dialect, draft: RuleDraft, index: int = 0) -> Shape:
    entry = draft.entries[index]
    return target.shape(Rule(key_of(entry), entry, {}))


def in_target_order(drafts: list[RuleDraft], source: Dialect, target: Dialect) -> list[RuleDraft]:
    """Sort drafts for the target. Where the first declared wins, the strongest of each domain come first."""
    if target.ranks_paths:
        return drafts
    first = {draft.rule.key.domain: index for index, draft in reversed(list(enumerate(drafts)))}
    return sorted(drafts, key=lambda draft: (first[draft.rule.key.domain], source.shape(draft.rule).path.rank))


def check_priorities(drafts: list[RuleDraft], source: Dialect, target: Dialect) -> None:
    """Report each rule that matches or ranks otherwise on the target. 'drafts' come in declared order."""
    if source.ranks_paths == target.ranks_paths:
        return
    for draft in (draft for draft in drafts if draft.entries):
        _check_spelling(draft, source, target)
    groups = defaultdict(list)
    for draft in sorted((d for d in drafts if d.entries), key=lambda draft: source.shape(draft.rule).path.rank):
        groups[source.shape(draft.rule).host[:2]].append((draft, plain_shape(source, draft.rule).path))
    for group in groups.values():
        for (winner, strong), (loser, weak) in combinations(group, 2):
            if may_overlap(strong, weak):
                _compare(winner, loser, strong, weak, target)
        for draft, path in group:
            if path.kind is not PathKind.REGEX and path.text.endswith("/") and path.text != "/":
                draft.note(SAME, f"Only Tencent may redirect {path.text[:-1]} to {path.text}.")
    _check_regex_domains(drafts, target)


def drop_covered(ordered: list[RuleDraft], target: Dialect) -> None:
    """Leave out each regex whose requests an earlier one takes, all of them. A run would refuse to create it."""
    groups = defaultdict(list)
    for draft in ordered:
        for index, entry in enumerate(draft.entries):
            if (path := _target_shape(target, draft, index).path).kind is PathKind.REGEX:
                groups[key_of(entry).domain].append((draft, entry, path))
    for group in groups.values():
        for first, second in rival_pairs([path for _draft, _entry, path in group]):
            (earlier, _entry, broad), (draft, entry, narrow) = group[first], group[second]
            if entry in draft.entries and find_path([narrow], [broad]).no:
                draft.entries.remove(entry)
                draft.note(CHANGED, f"It is left out, since {earlier.rule.key} comes first and takes all its requests.")


def _check_spelling(draft: RuleDraft, source: Dialect, target: Dialect) -> None:
    """Prove that a regex which was rewritten, or a path which became one, matches what it did."""
    old, new = source.shape(draft.rule), _target_shape(target, draft)
    parts: list[tuple[str, Callable[..., ProofResult], object, object]] = [("path", find_path, old.path, new.path)]
    if old.host.kind is new.host.kind is HostKind.REGEX:
        parts.append(("host", find_host, old.host, new.host))
    for name, find, before, after in parts:
        if before == after:
            continue
        lost, gained = find([before], [after]), find([after], [before])
        if lost.yes:
            draft.note(CHANGED, f"It no longer matches the {name} {shown(lost.witness)}.")
        elif gained.yes:
            draft.note(CHANGED, f"It now also matches the {name} {shown(gained.witness)}.")
        elif reason := lost.reason or gained.reason:
            draft.note(CHANGED, f"It is not proven to match the same {name}s, since {reason}.")


def _check_regex_domains(drafts: list[RuleDraft], target: Dialect) -> None:
    by_host: dict[HostShape, list[RuleDraft]] = defaultdict(list)
    for draft in drafts:
        for index in range(len(draft.entries)):
            if (host := _target_shape(target, draft, index).host).kind is HostKind.REGEX:
                by_host[host].append(draft)
    rivals: set[HostShape] = set()
    for pair in combinations(by_host, 2):
        if not rivals.issuperset(pair) and not find_host(pair).no:
            rivals.update(pair)
    for draft in (draft for host in rivals for draft in by_host[host]):
        reason = "Its domain is one of several regexes that may match one host, whose order is not known to carry over."
        draft.note(CHANGED, reason)


def _compare(winner: RuleDraft, loser: RuleDraft, strong: PathShape, weak: PathShape, target: Dialect) -> None:
    """Say how two overlapping rules rank on the target. 'winner' is the one that wins on the source."""
    if target.ranks_paths:
        if _target_shape(target, loser).path.rank < _target_shape(target, winner).path.rank:
            winner.note(CHANGED, f"It is declared before {loser.rule.key}, which outranks it on {target.title}.")
            loser.note(CHANGED, f"On {target.title} it outranks {winner.rule.key}, which is declared before it.")
        else:
            reason = "It overlaps later rules, and is taken to win, though the source does not report its order."
            winner.note(SAME, reason)
    elif (strong.kind, weak.kind) == (PathKind.FIRM_PREFIX, PathKind.PREFIX) and len(weak.text) > len(strong.text):
        loser.note(CHANGED, f"It now loses to {winner.rule.key}; whether it did before is not certain.")
    elif strong.kind is weak.kind is PathKind.REGEX:
        shared = find_path([strong, weak])
        if shared.yes:
            loses = f"It now loses to {winner.rule.key} for paths such as {shown(shared.witness)}"
            loser.note(CHANGED, f"{loses}; the source does not report which regex came first.")
        else:
            loser.note(CHANGED, f"It may now lose to {winner.rule.key}. That is undecided, since {shared.reason}.")
    else:
        reason = "Only order gives it priority there: keep it above the rules it overlaps, and create them together."
        winner.note(SAME, reason)
