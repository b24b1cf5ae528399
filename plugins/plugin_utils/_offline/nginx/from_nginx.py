# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Converts an nginx configuration to rules files, with a verdict on each part."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from ....module_utils._model.problems import listing, refusal, shown
from ....module_utils._model.rules import Settings
from ..._convert.drafts import IMPOSSIBLE
from ..._convert.settings import read_host_map
from ..._nginx.actions import Actions, is_tuning
from ..._nginx.directives import Directive, default_prefix, read_configuration
from ..._nginx.from_nginx import HTTPS_PORT, PortImport
from ..._nginx.servers import read_ports
from ..._registry import dialect_named
from ..conversion.ports import by_port
from .location_draft import LocationDraft
from .upstreams import Upstreams

_GENERAL_NOTES = (
    "nginx's own rests for failing backends (max_fails) do not carry over, and the rules state no health check. Add some.",
    "Backends get the client's Host header, whatever nginx sent them.",
)


def from_nginx(path: Any, target: str, backends: Any = None, certificates: Any = None, prefix: Any = None) -> Settings:
    """Return the content of a rules file for each port, with a finding for each listener and location."""
    dialect = dialect_named(target, "target")
    hosts = read_host_map(backends, dialect)
    path = _path("path", path)
    prefix = default_prefix(path) if prefix is None else _path("prefix", prefix)
    if not os.path.isdir(prefix) and os.path.isfile(path):
        raise refusal("prefix", f"{prefix} is not a folder. Give the one that holds nginx.conf.")
    main = read_configuration(path, prefix)
    http = main.first("http")
    if http is None or not http.first("server"):
        empty = [f" {one} matches no file." for one in (http or main).all("include")]
        raise main.fault(
            f"has no HTTP server.{''.join(empty)} Give nginx.conf with what it includes, or a site's file."
        )

    upstreams = Upstreams(http, dialect, hosts)
    pools = {one.name: one.backends for one in upstreams.named.values() if one.verdict != IMPOSSIBLE}
    ports, left_out = read_ports(http)
    actions = Actions(http, dialect, upstreams)
    imports = {port.number: PortImport(port, dialect, actions, pools) for port in ports}
    given = _certificates_by_port(certificates, [number for number, one in imports.items() if one.is_https])
    for number in sorted(imports, key=lambda number: number != HTTPS_PORT):
        imports[number].make_rules(imports.get(HTTPS_PORT))
        if number in given:
            imports[number].take_certificates(given[number], http, prefix)

    findings = [finding for one in imports.values() for finding in one.findings()]
    for server, why in left_out:
        draft = LocationDraft(server, server.root)
        draft.note(IMPOSSIBLE, f"The whole server is left out: it {why}. See {server.listens[0].directive}.")
        findings.append(draft.finding(server.listens[0].port))
    listeners = [one.content() for one in imports.values()]
    notes = [*_GENERAL_NOTES, *_left_behind(main, upstreams, listeners)]
    return {"source": "nginx", "target": dialect.name, "listeners": listeners, "findings": findings, "notes": notes}


def _path(option: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise refusal(option, f"must be a path, not {shown(value)}.")
    return os.path.abspath(os.path.expanduser(value))


def _certificates_by_port(given: Any, ports: list[int]) -> dict[int, Any]:
    """Return the given certificates of each HTTPS port, with paths that hold wherever the rules file is put."""
    entries = by_port("certificates", given, ports)
    return {port: list(map(_for_file, one)) if isinstance(one, list) else one for port, one in entries.items()}


def _for_file(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    if entry.keys() & {"cert", "key"}:
        raise refusal(
            "certificates", "go into rules files, so they cannot be text. Give cert_file and key_file, or id."
        )
    return {name: _path(name, value) if name.endswith("_file") else value for name, value in entry.items()}


def _left_behind(main: Directive, upstreams: Upstreams, listeners: list[Settings]) -> Iterator[str]:
    """Yield a note on each thing that is not imported and has no verdict of its own."""
    for block in main.all("stream", "mail"):
        yield f"{block} is not imported: only HTTP is."
    tuning: dict[str, dict[str, None]] = {}
    for one in (one for http in main.all("http") for one in _inside(http)):
        if one.name == "include":
            yield f"{one} matches no file here."
        elif is_tuning(one):
            tuning.setdefault(one.name, {})[one.place] = None
    for name, places in tuning.items():
        yield f"{name} does not route, and is not carried over: {listing(places, 5)}."
    used = {name for content in listeners for name in content.get("pools", ())}
    for upstream in upstreams.named.values():
        if upstream.name not in used:
            yield f"No rule uses {upstream.name}, the {upstream.directive}, so it is no pool."
    if upstreams.unused_mappings:
        yield f"The backends option names {listing(upstreams.unused_mappings)}, which no imported location uses."


def _inside(block: Directive) -> Iterator[Directive]:
    for one in block.block:
        yield one
        if one.name in ("server", "location", "upstream"):
            yield from _inside(one)
