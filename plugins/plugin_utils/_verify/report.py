# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns what the probes saw into verdicts, and writes those as Markdown."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from ...module_utils._model.rules import Settings
from .probes import HELD, NOT_TRIED, OTHER, Observation

# Where either reading works: the one that the sandbox plays unless it is told otherwise.
DEFAULT_READINGS = {
    "omitted_on_modify": "keep",
    "delete_with_children": "cascade",
    "unknown_ids": "empty",
    "empty_lists": "list",
    "shuffle": "false",
    "batches": "accept",
    "visible": "at_end",
    "same_url_on_modify": "accept",
    "last_path": "keeps_domain",
    "failed_create": "nothing",
    "backend_writes": "immediate",
    "read_back_defect": "false",
    "target_batches": "accept",
    "busy_signal": "code",
    "sni_without_certificate": "refuse",
    "tcp_checks": "accept",
    "duplicates": "accept",
    "new_targets": "stay_out",
    "new_default_certificate": "drops_extras",
}


def verdict_of(name: str, seen: Observation) -> Settings:
    if seen.reading in (HELD, OTHER, NOT_TRIED):
        return {"verdict": seen.reading, "reading": None, "evidence": seen.evidence}
    verdict = HELD if seen.reading == DEFAULT_READINGS[name] else OTHER
    return {"verdict": verdict, "reading": seen.reading, "evidence": seen.evidence}


def summary(verdicts: Mapping[str, Settings]) -> str:
    counts = Counter(one["verdict"] for one in verdicts.values())
    text = f"{counts[HELD]} held, {counts[OTHER]} had the other reading, {counts[NOT_TRIED]} not tried."
    wrong = [name for name, one in verdicts.items() if one["verdict"] == OTHER and name not in DEFAULT_READINGS]
    return text + (f" Not as the collection assumes: {', '.join(wrong)}." if wrong else "")


def markdown(title: str, lines: Iterable[str], verdicts: Mapping[str, Settings], elsewhere: Iterable[str]) -> str:
    def table(either_works: bool) -> list[str]:
        rows = ["| Name | Verdict | What was seen |", "|---|---|---|"]
        for name, one in verdicts.items():
            if (name in DEFAULT_READINGS) == either_works:
                reading = f": `{one['reading']}`" if one["reading"] else ""
                rows.append(f"| `{name}` | {one['verdict']}{reading} | {_escaped(one['evidence'])} |")
        return rows

    parts = [
        f"# {_escaped(title)}",
        *map(_escaped, lines),
        "## Assumed",
        "The collection relies on these. For one with the other reading, see what rests on it in `docs/assumptions.md`.",
        "\n".join(table(either_works=False)),
        "## Either reading works",
        "Each reading is a value of the sandbox's option of that name, and its default counts as held.",
        "\n".join(table(either_works=True)),
        "## Also not tried",
        "What only real traffic can show, above all that a drained backend gets no new requests.",
        f"Those about other services: {', '.join(f'`{name}`' for name in elsewhere)}.",
    ]
    return "\n\n".join(parts) + "\n"


def _escaped(text: str) -> str:
    """Escape the service's words for Markdown, and put them on one line."""
    return re.sub(r"[\\`*|<>\[\]~&$]", r"\\\g<0>", " ".join(text.split()))
