# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A CLB listener's own settings."""

from __future__ import annotations

from ..._input.values import Boolean, Text
from ..._model.listeners import DeclaredListener, Listener
from ..._model.problems import Findings, shown
from ..._model.settings import Setting

_LONGEST_NAME = 80


def _name_grammar(name: str) -> str | None:
    if 0 < len(name) <= _LONGEST_NAME and all(ord(character) <= 0xFFFF for character in name):
        return None
    return f"{shown(name)} must have 1 to {_LONGEST_NAME} characters, and no emoji."


SETTINGS = (Setting("name", Text(), grammar=_name_grammar), Setting("sni", Boolean(), protocol="https"))


def check_sni(declared: DeclaredListener, before: Listener, after: Listener, findings: Findings) -> None:
    """SNI can be turned on in place, and never off."""
    was_on, will_be_on = before.facts.get("sni"), after.facts.get("sni")
    if was_on and not will_be_on:
        way_out = "Leave it out, or delete the listener with state: absent and create it anew."
        findings.error(declared.place, "sni", f"is on for {before.ref}, and CLB cannot turn it off. {way_out}")
    elif will_be_on and not was_on and before.rules and before.ref.protocol == "https":
        message = (
            "is turned on, which cannot be undone. Each domain then gets its certificate in a write of its own, and "
            "HTTPS may fail for it until then. If the task stops half-way, run it again with certificates and any client_ca."
        )
        findings.warn(declared.place, "sni", message)
