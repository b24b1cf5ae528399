# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Switches between the possible readings of what the vendors leave undocumented."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .inputs import at_least, mapping, one_of, seconds, typed

Options = Mapping[str, Any]

# The first reading is the default.
READINGS = {
    "omitted_on_modify": ("keep", "reset"),
    "same_url_on_modify": ("accept", "duplicate"),
    "batches": ("accept", "refuse", "partial"),
    "unknown_ids": ("empty", "error"),
    "empty_lists": ("list", "null"),
    "last_path": ("keeps_domain", "removes_domain"),
    "delete_with_children": ("cascade", "refuse"),
    "backend_writes": ("immediate", "task", "delayed"),
    "visible": ("at_end", "at_once"),
    "failed_create": ("nothing", "leftover"),
    "duplicates": ("accept", "refuse"),
    "new_targets": ("stay_out", "join_default"),
    "new_default_certificate": ("drops_extras", "keeps_extras"),
    "sni_without_certificate": ("refuse", "accept"),
    "target_batches": ("accept", "denied", "unknown", "classic_network", "half_reported", "half_failed", "half_silent"),
    "tcp_checks": ("accept", "refuse"),
    "busy_signal": ("code", "message"),
    "instance_role": ("attached", "missing"),
    "key_expiry": ("as_stated", "early"),
}
FLAGS = ("shuffle", "read_back_defect")
DEFAULTS: Options = {
    "task_seconds": 0,
    "key_seconds": 43200,
    "rate_limit": 0,
    "rule_quota": 50,
    "target_quota": 100,
    **dict.fromkeys(FLAGS, False),
    **{name: readings[0] for name, readings in READINGS.items()},
}


def parse_options(given: object) -> Options:
    options = {**DEFAULTS, **mapping({} if given is None else given, "options", DEFAULTS)}
    # YAML and JSON turn the unquoted word into a real null.
    if isinstance(given, Mapping) and given.get("empty_lists", "") is None:
        options["empty_lists"] = "null"
    seconds(options["task_seconds"], "option task_seconds")
    at_least(options["key_seconds"], 1, "option key_seconds")
    for name in ("rate_limit", "rule_quota", "target_quota"):
        at_least(options[name], 0, f"option {name}")
    for name in FLAGS:
        typed(options[name], bool, f"option {name}")
    for name, readings in READINGS.items():
        one_of(options[name], readings, f"option {name}")
    return options
