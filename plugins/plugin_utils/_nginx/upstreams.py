# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads nginx's upstreams as pools."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from ...module_utils._config.values import IpAddress
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.rules import Settings
from .._convert.drafts import CHANGED, IMPOSSIBLE, SAME, Assessment
from .directives import Directive
from .servers import ANY_ADDRESSES, is_local, split_address

ROUND_ROBIN = "round robin"
_MAX_WEIGHT = 100
_UPSTREAM_TUNING = re.compile("server|zone|keepalive.*|resolver.*")


@dataclass(eq=False)
class Upstream(Assessment):
    """An upstream block, or the one address of a proxy_pass. Only a block has a name."""

    directive: Directive
    name: str = ""
    method: str = ROUND_ROBIN
    backends: list[Settings] = field(default_factory=list)


class Upstreams:
    """Reads a configuration's upstreams. 'hosts' has the user's new backend for an old host, or host and port."""

    def __init__(self, http: Directive, target: Dialect, hosts: dict[str, Settings]) -> None:
        self._target = target
        self._hosts = {old.lower(): new for old, new in hosts.items()}
        self._mapped: set[str] = set()
        self.named: dict[str, Upstream] = {}
        for block in http.all("upstream"):
            first = self.named.setdefault(block.args[0].lower(), self._read(block)).directive
            if first is not block:
                raise block.fault(f"the upstream has the name of {first}, which nginx refuses. Keep one.")

    @property
    def unused_mappings(self) -> list[str]:
        return [old for old in self._hosts if old not in self._mapped]

    def of(self, authority: str, default_port: int, proxy_pass: Directive) -> Upstream:
        """Return the upstream that a proxy_pass names, or a new one for its single address."""
        if authority.lower() in self.named:
            return self.named[authority.lower()]
        upstream = Upstream(proxy_pass)
        has_port = re.search(r":[0-9]+$", authority) or authority.startswith("unix:")
        self._add(upstream, authority if has_port else f"{authority}:{default_port}", 1, proxy_pass)
        return upstream

    def _read(self, block: Directive) -> Upstream:
        upstream = Upstream(block, block.args[0])
        for one in block.block:
            if one.name in ("ip_hash", "least_conn"):
                upstream.method = one.name
            elif one.name == "server":
                self._read_server(upstream, one)
            elif not _UPSTREAM_TUNING.fullmatch(one.name):
                upstream.note(CHANGED, f"{one} is dropped, and the backends take turns.")
        weights = [one["weight"] for one in upstream.backends]
        if not any(weights) and upstream.verdict != IMPOSSIBLE:
            upstream.note(IMPOSSIBLE, f"{block} has no server in rotation. Give it one.")
        elif max(weights, default=0) > _MAX_WEIGHT:
            _scale(upstream, weights)
        return upstream

    def _read_server(self, upstream: Upstream, line: Directive) -> None:
        address, *rest = line.args
        options = {name: value for name, _sign, value in (one.partition("=") for one in rest)}
        weight = options.pop("weight", "1")
        if not re.fullmatch("0*[1-9][0-9]{0,8}", weight):
            raise line.fault("the server's weight must be a whole number above 0.")
        if "down" in options:
            upstream.note(SAME, f"{line} is down, and is left out.")
            self._mapping(*split_address(address, line))
        elif "backup" in options:
            upstream.note(CHANGED, f"{line} is a backup, and is left out: a rule has no backends in reserve.")
            self._mapping(*split_address(address, line))
        else:
            self._add(upstream, address, int(weight), line)
            for name in options:
                verdict = SAME if name in ("max_fails", "fail_timeout") else CHANGED
                upstream.note(verdict, f"{line} loses {name}.")

    def _mapping(self, host: str, port: int) -> Settings | None:
        spellings = (f"[{host}]:{port}" if ":" in host else f"{host}:{port}", host.lower())
        old = next((one for one in spellings if one in self._hosts), None)
        self._mapped.update(spellings)
        return self._hosts[old] if old else None

    def _add(self, upstream: Upstream, address: str, weight: int, line: Directive) -> None:
        host, port = split_address(address, line)
        new = self._mapping(host, port)
        if new is None:
            if is_local(host) or host in ANY_ADDRESSES or not IpAddress().accepts(host):
                way_out = "Map it to an id or address with the backends option."
                upstream.note(IMPOSSIBLE, f"{self._target.title} cannot reach {address} ({line.place}). {way_out}")
                return
            new = {"ip": host}
        backend = new | {"port": port, "weight": weight} | new
        if not backend["port"]:
            upstream.note(IMPOSSIBLE, f"{address} ({line.place}) is a socket, so its mapping needs a port.")
            return
        if backend["weight"] != weight:
            upstream.note(CHANGED, f"{address} is mapped to weight {backend['weight']} in place of {weight}.")
        for other in upstream.backends:
            if other | {"weight": 0} == backend | {"weight": 0}:
                other["weight"] += backend["weight"]
                return
        upstream.backends.append(backend)


def _scale(upstream: Upstream, weights: list[int]) -> None:
    divisor: float = math.gcd(*weights)
    if max(weights) / divisor > _MAX_WEIGHT:
        divisor = max(weights) / _MAX_WEIGHT
        upstream.note(CHANGED, f"The weights of {upstream.directive} are rounded, since none can exceed {_MAX_WEIGHT}.")
    for backend in upstream.backends:
        backend["weight"] = backend["weight"] and max(1, round(backend["weight"] / divisor))
