# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Counts how many of a log's requests a plan moves, guards that share, and words it for the diff and the report."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

from .._model.dialect import Dialect
from .._model.problems import TASK, Findings, counted
from .._model.rules import CREATE_FAILED, Key
from .._plan.plan import ListenerPlan
from .._plan.traffic import Traffic
from .._routing.proofs import Move
from .._routing.router import Route
from .reader import AccessLog, LineCounts

# A log may name any number of hosts, and each costs a proof.
_MAX_HOSTS = 1000


class ImpactOptions(NamedTuple):
    """The access log with which a task has its plan measured, and how much of it may move."""

    log: AccessLog
    # In percent.
    max_moved: Fraction | None = None


class _RoutePair(NamedTuple):
    """The rules that may serve a request before and after a plan, the likeliest first."""

    before: tuple[Key | None, ...]
    after: tuple[Key | None, ...]

    @property
    def candidates(self) -> object:
        return frozenset(self.before), frozenset(self.after)

    @property
    def likeliest(self) -> object:
        return self.before[0], self.after[0]


@dataclass
class TrafficImpact:
    """The logged requests that a plan moves."""

    # None if the plan changes no route, so that the log was not read.
    lines: LineCounts | None = None
    hits: Counter[_RoutePair] = field(default_factory=Counter)
    # Those among the hits that may or may not move.
    doubtful: int = 0
    # The first hosts of the requests that move.
    hosts: set[str] = field(default_factory=set)

    @property
    def moved(self) -> int:
        return sum(self.hits.values())

    @property
    def share(self) -> Fraction | None:
        """The share of requests that move, in percent. None if the log has no request for the listener."""
        if self.lines is None:
            return Fraction(0)
        return Fraction(100 * self.moved, self.lines.requests) if self.lines.requests else None

    def hits_of(self, moves: Sequence[Move]) -> list[int]:
        """Count the hits of each move.

        A request counts for one at most: that with the same candidates, or else the same likeliest rules.
        """
        pairs = list(enumerate(_RoutePair(move.before.keys, move.after.keys) for move in moves))
        by_candidates = {pair.candidates: index for index, pair in reversed(pairs)}
        by_likeliest = {pair.likeliest: index for index, pair in reversed(pairs)}
        counts = [0] * len(moves)
        for pair, hits in self.hits.items():
            index = by_candidates.get(pair.candidates, by_likeliest.get(pair.likeliest))
            if index is not None:
                counts[index] += hits
        return counts

    def view(self) -> dict[str, Any]:
        # Significant digits, so that one request in millions is not rounded to none.
        view: dict[str, Any] = {"moved_share": None if self.share is None else float(f"{float(self.share):.6g}")}
        if self.lines:
            view["logged"] = asdict(self.lines) | {"moved": self.moved, "doubtful": self.doubtful}
        return view


def queries_matter(dialect: Dialect, keys: Iterable[Key]) -> bool:
    """Return whether a rule might be compared with a request as it was sent.

    If not, requests for one path are all alike.
    """
    return dialect.ranks_paths and any(char in key.url for key in keys for char in "?#%")


def measure_impact(dialect: Dialect, plan: ListenerPlan, options: ImpactOptions, findings: Findings) -> TrafficImpact:
    """Count the logged requests that a plan moves, and refuse too many.

    It routes the requests themselves, so the share is right however few moves a result lists.
    """
    traffic = Traffic(dialect, plan)
    rerouted = _rerouted(traffic, plan)
    if not rerouted or not plan.listener.exists or not plan.listener.rules:
        return TrafficImpact()
    lines = LineCounts()
    impact = TrafficImpact(lines)
    with_queries = queries_matter(dialect, [*plan.listener.rules, *plan.outcome])
    ref = plan.listener.ref
    for request, hits in options.log.requests(ref.balancer.id, ref.port, with_queries, lines):
        before, after = traffic.before.route(request), traffic.after.route(request)
        if _may_move(before, after, rerouted):
            impact.hits[_RoutePair(before.keys, after.keys)] += hits
            if len(impact.hosts) < _MAX_HOSTS:
                impact.hosts.add(request.host)
            if not (before.certain and after.certain):
                impact.doubtful += hits
    _warn_of_gaps(lines, findings)
    _check_share(impact, lines, options.max_moved, ref.port, findings)
    return impact


def _rerouted(traffic: Traffic, plan: ListenerPlan) -> set[Key]:
    """Return the rules that the plan changes in what bears on which requests they get."""
    keys = set()
    for change in plan.rule_changes:
        # A rule whose creation failed is there, and gets no requests until it is made again.
        if traffic.reroutes(change) or (change.before and change.before.status == CREATE_FAILED):
            keys.add(change.key)
    return keys


def _may_move(before: Route, after: Route, rerouted: set[Key]) -> bool:
    """Return whether a request may change its rule.

    As in 'moves', it must have one today, and a doubt counts if the plan has a part in it.
    """
    if not any(before.keys):
        return False
    if before.keys != after.keys and set(before.keys) != set(after.keys):
        return True
    return len(before.keys) > 1 and not rerouted.isdisjoint(before.keys)


def _warn_of_gaps(lines: LineCounts, findings: Findings) -> None:
    if lines.truncated:
        findings.warn(TASK, "access_log", "is cut short or damaged, so only the lines before that point count.")
    if lines.skipped:
        message = f"{counted(lines.skipped, 'line')} had no readable request or no host. max_moved counts such lines as moved."
        findings.warn(TASK, "access_log", message)


def _check_share(
    impact: TrafficImpact, lines: LineCounts, max_moved: Fraction | None, port: int, findings: Findings
) -> None:
    is_limited = max_moved is not None and max_moved < 100
    if impact.share is None:
        message = f"has no request for port {port} of this load balancer, so it cannot tell how many this plan moves."
        if is_limited:
            findings.error(TASK, "access_log", f"{message} Give this listener's log, or leave out max_moved.")
        else:
            findings.warn(TASK, "access_log", message)
        return
    # Any line that could not be read may be a request that moves.
    moved, total = impact.moved + lines.skipped, lines.requests + lines.skipped
    share = Fraction(100 * moved, total)
    if max_moved is not None and share > max_moved:
        unsure = {"in doubt": impact.doubtful, "that cannot be read": lines.skipped}
        counting = " and ".join(f"{count:,} {why}" for why, count in unsure.items() if count)
        way_out = "Change the rules, give access_log_format or access_log_host" if lines.skipped else "Change the rules"
        message = (
            f"this moves {moved:,} of the {total:,} requests in the log{counting and ', counting '}{counting}, "
            f"and max_moved is {float(max_moved):g}%. See the hits in 'moves'. "
            f"{way_out}, or set max_moved: {math.ceil(share * 100) / 100:g}."
        )
        findings.error(TASK, "max_moved", message)
    elif is_limited and lines.truncated:
        message = "cannot be checked, since the log breaks off and the rest may all move. Give a whole log."
        findings.error(TASK, "max_moved", message)


NO_PROOF = "A log may be sampled or short, so no hits do not prove a rule unused."


def impact_sentences(result: dict[str, Any]) -> list[str]:
    """Say what share of the log moves, and what was left out.

    The sentences hold only numbers, and so need no escaping.
    """
    if "moved_share" not in result or not result.get("changes"):
        return []
    if result["moved_share"] is None:
        return ["This log has no request for this listener, so it cannot tell how many move."]
    headline = f"This moves {_percent(float(result['moved_share']))} of the requests in this log"
    if "logged" not in result:
        return [f"{headline}, since no request changes its rule."]
    logged = {name: int(count) for name, count in result["logged"].items()}
    sentences = [f"{headline}: {logged['moved']:,} of {logged['requests']:,}."]
    if logged["doubtful"]:
        sentences.append(f"That counts {logged['doubtful']:,} whose rule is in doubt.")
    left_out = {"that cannot be read": logged["skipped"], "for other ports": logged["other_ports"]}
    # A result that 1.1 saved has no such count.
    left_out["for other load balancers"] = logged.get("other_balancers", 0)
    if parts := [f"{counted(count, 'line')} {why}" for why, count in left_out.items() if count]:
        sentences.append(f"Left out: {', and '.join(parts)}.")
    if logged["truncated"]:
        sentences.append("The file is cut short or damaged.")
    return [*sentences, NO_PROOF]


def impact_diff(result: dict[str, Any]) -> str:
    """Return the diff's section on the access log, which is empty without one."""
    sentences = impact_sentences(result)
    return "@@ access log @@\n" + "".join(f"   {sentence}\n" for sentence in sentences) if sentences else ""


def _percent(share: float) -> str:
    """Format a share, never rounded to none or all."""
    if 0 < share < 0.1:
        return "less than 0.1%"
    return "more than 99.9%" if 99.9 < share < 100 else f"{round(share, 1):g}%"
