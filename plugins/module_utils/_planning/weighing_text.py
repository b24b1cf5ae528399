# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Words what a plan does to a log's requests, for the diff and the report."""

from __future__ import annotations

from typing import Any

from .._model.problems import counted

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
