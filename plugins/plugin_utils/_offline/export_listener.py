# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes a live listener as the mapping of a rules file, which goes on naming its certificates by their files."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from ...module_utils._config.listeners import read_client_ca
from ...module_utils._config.site import RulesFile
from ...module_utils._model.certificates import Certificate
from ...module_utils._model.files import read_text
from ...module_utils._model.rules import Settings
from ...module_utils._model.settings import BadValueError
from ...module_utils._plan.export import ListenerExport


def listener_mapping(live: ListenerExport, file: RulesFile) -> tuple[Settings, set[str]]:
    """Return a live listener's mapping, and the ids of the certificates that the file's own entries stand for."""
    mapping = {name: value for name, value in (live.mapping or {}).items() if value != []}
    written, folder = file.listener, os.path.dirname(file.place.file)
    if written is None or live.ref.protocol != "https":
        return mapping, set()
    if isinstance(written.get("client_ca"), dict):
        own = _own_entries([written["client_ca"]], live.client_cas, folder)
        # With SNI and no domain yet, nothing is bound that could differ.
        if (own and "client_ca" in mapping) or not (live.certificates or "client_ca" in mapping):
            mapping["client_ca"] = written["client_ca"]
    entries = written.get("certificates")
    if not isinstance(entries, list):
        # They are left to a renewal hook, whose work an id would undo.
        mapping.pop("certificates", None)
        return mapping, set()
    own = _own_entries(entries, live.certificates, folder)
    # Where each domain has its own certificates, the rules name the others.
    listed = {entry.get("id") for entry in (*mapping.get("certificates", ()), *entries) if isinstance(entry, dict)}
    ids = [one.id for one in live.certificates if one.id in listed or one.id in own]
    now = [own.get(one, {"id": one}) for one in ids] if live.certificates else entries
    if now:
        mapping["certificates"] = entries if len(now) == len(entries) and all(one in entries for one in now) else now
    return mapping, set(own)


def _own_entries(entries: list[Any], bound: Sequence[Certificate], folder: str) -> dict[str, Settings]:
    """Map the id of each bound certificate to the entry with a file or text that stands for it."""
    own = [entry for entry in entries if isinstance(entry, dict) and entry.keys() & {"cert", "cert_file"}]
    by_id = {entry.get("id") for entry in entries if isinstance(entry, dict)}
    left = [(entry, _certificate_in(entry, folder)) for entry in own]
    found: dict[str, Settings] = {}
    for fits in (_is_same, _renews, _cannot_tell):
        for one in bound:
            pair = next((pair for pair in left if fits(pair[1], one)), None)
            if pair and one.id not in found and one.id not in by_id:
                found[one.id] = pair[0]
                left.remove(pair)
    return found


def _certificate_in(entry: Settings, folder: str) -> Certificate:
    """Read the names and expiry of an entry's certificate, without its key. It has neither if it cannot be read."""
    try:
        if "cert" in entry:
            return read_client_ca(str(entry["cert"]))
        path = os.path.join(folder, os.path.expanduser(os.path.expandvars(str(entry["cert_file"]))))
        return read_client_ca(read_text(path, errors="replace"))
    except (OSError, ValueError, BadValueError):
        return Certificate()


def _is_same(own: Certificate, bound: Certificate) -> bool:
    return bool(own.expires) and own.expires == bound.expires and set(own.names) == set(bound.names)


def _renews(own: Certificate, bound: Certificate) -> bool:
    """Return whether a file holds a renewal that is not applied yet. An id would keep the old certificate."""
    return bool(own.expires and bound.expires and own.expires > bound.expires and set(own.names) >= set(bound.names))


def _cannot_tell(own: Certificate, bound: Certificate) -> bool:
    return not (own.expires and bound.expires)
