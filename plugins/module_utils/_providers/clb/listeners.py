# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines and checks a CLB listener's own settings."""

from __future__ import annotations

from ..._config.values import Boolean, Text
from ..._model.certificates import Tls
from ..._model.listeners import DeclaredListener, Listener
from ..._model.problems import Findings, listing, shown
from ..._model.settings import Setting

_MAX_NAME_LENGTH = 80


def _name_grammar(name: str) -> str | None:
    if 0 < len(name) <= _MAX_NAME_LENGTH and all(ord(character) <= 0xFFFF for character in name):
        return None
    return f"{shown(name)} must have 1 to {_MAX_NAME_LENGTH} characters, and no emoji."


LISTENER_SETTINGS = (Setting("name", Text(), grammar=_name_grammar), Setting("sni", Boolean(), protocol="https"))


def check_sni(declared: DeclaredListener, before: Listener, after: Listener, findings: Findings) -> None:
    """Check a change of SNI, which can be turned on in place, and never off."""
    was_on, will_be_on = before.facts.get("sni"), after.facts.get("sni")
    if was_on and not will_be_on:
        way_out = "Leave it out, or delete the listener with state: absent and create it anew."
        findings.error(declared.place, "sni", f"is on for {before.ref}, and CLB cannot turn it off. {way_out}")
    elif will_be_on and not was_on and before.ref.protocol == "https":
        _check_rerun_could_finish(declared, before, findings)
        if not before.rules:
            return
        message = (
            "is turned on, which cannot be undone. Each domain then gets its certificate in a write of its own, and "
            "HTTPS may fail for it until then. If the task stops half-way, run it again with certificates and any client_ca."
        )
        findings.warn(declared.place, "sni", message)


def _check_rerun_could_finish(declared: DeclaredListener, before: Listener, findings: Findings) -> None:
    """Require the bound certificates in the task. Once SNI is on, the service may no longer show them to a rerun."""
    had = before.tls.get("", Tls())
    for name, given, ids in (
        ("certificates", declared.certificates, listing(had.ids) if had.ids and before.rules else ""),
        ("client_ca", declared.client_ca, had.client_ca),
    ):
        if ids and given is None and findings.strict:
            message = (
                f"is required to turn SNI on, or a task that stops half-way would lose the listener's {ids} for good. "
                "Give it; an id will do. (To take the risk, set strict: false.)"
            )
            findings.error(declared.place, name, message)
