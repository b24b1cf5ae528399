# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Refuses a new regex that would get no request, or more requests than its spelling suggests."""

from __future__ import annotations

from dataclasses import replace

from .._model.dialect import Dialect
from .._model.problems import Findings, shown
from .._model.rules import Key
from .._routing.classes import ProofState
from .._routing.patterns import pattern
from .._routing.proofs import Move, find_path
from .._routing.request import parse_request
from .plan import ListenerPlan
from .request_guards import rule_line
from .rule_changes import RuleChange
from .traffic import Traffic


def check_regexes(dialect: Dialect, plan: ListenerPlan, findings: Findings) -> None:
    """Judge the regexes that a plan creates, or that begin to take requests."""
    for change in plan.rule_changes:
        for later in change.outranks:
            _check_covering(dialect, plan, change, later, findings)
    check_anchors(dialect, plan, findings)


def check_anchors(dialect: Dialect, plan: ListenerPlan, findings: Findings) -> None:
    """Judge the urls that look like prefixes, where every url is a regex."""
    for change in () if dialect.ranks_paths else plan.rule_changes:
        if change.key.url.startswith("/") and change.key.url != "/" and change.after and not change.replaces:
            _check_unanchored(dialect, plan, change, findings)


def _check_covering(dialect: Dialect, plan: ListenerPlan, change: RuleChange, later: Key, findings: Findings) -> None:
    if later.domain != change.key.domain or later not in plan.outcome:
        return
    rules = change.rule, plan.outcome[later]
    broad, narrow = (dialect.shape(rule).path for rule in rules)
    if any(map(dialect.takes_requests, rules)) and find_path([narrow], [broad]).no:
        message = (
            f"{later} would never get a request: {change} is listed before it, and takes them all, "
            f"such as those for {find_path([narrow]).witness}. List it before that rule."
        )
        findings.risk("unserved", change.place, "url", message)


def _check_unanchored(dialect: Dialect, plan: ListenerPlan, change: RuleChange, findings: Findings) -> None:
    domain, url = change.key
    grouped = f"({url})" if "|" in url else url
    prefix, anywhere = Key(domain, f"^{grouped}"), Key(domain, f".*{grouped}")
    cause = f"{shown(url)} is a regex, and matches anywhere in a path"
    if move := _taken_from_elsewhere(dialect, plan, change, prefix):
        message = (
            f"{cause}, so it also takes requests such as {move.request} from {move.before.key}. If that is meant, "
            f"write {anywhere.url}. For the paths that start with it, write: {rule_line(prefix.entry())}"
        )
        findings.risk("unserved", change.place, "url", message)
    elif change.before is None:
        # It takes nothing today, but wins against the rules that are created with it or that begin to serve later.
        findings.warn(change.place, "url", f"{cause}. For a prefix, write {prefix.url}.")


def _taken_from_elsewhere(dialect: Dialect, plan: ListenerPlan, change: RuleChange, prefix: Key) -> Move | None:
    """Find an answered request that a rule takes, and that its anchored form would leave alone."""
    # With the anchored form among the rules, the proof gives the paths outside it examples of their own.
    outcome = {prefix: replace(change.rule, key=prefix), **plan.outcome}
    traffic = Traffic(dialect, replace(plan, outcome=outcome))
    for move in traffic.of(change, ProofState()) if traffic.anything_serves else ():
        is_outside = not pattern(prefix.url).search(parse_request(move.request).path)
        if is_outside and move.after.key == change.key and traffic.is_answered(move):
            return move
    return None
