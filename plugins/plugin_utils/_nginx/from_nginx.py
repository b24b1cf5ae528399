# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Converts an nginx configuration to a rules file for each port, with a verdict on each part."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ...module_utils._config.listeners import read_listener
from ...module_utils._model.dialect import Dialect, PathKind
from ...module_utils._model.problems import Findings, Place, Problem, RefusalError, listing, refusal, shown
from ...module_utils._model.rules import Key, Settings
from ...module_utils._plan.guards import check_quotas
from .._convert.drafts import CHANGED, IMPOSSIBLE, SAME, Assessment, has_listener_setting, key_of, offline_rules
from .._convert.settings import by_port, read_host_map
from .._registry import dialect_named
from .actions import ROUND_ROBIN, Actions, LocationDraft, Upstreams, is_tuning
from .directives import Directive, default_prefix, read_configuration
from .flat_rules import FlatRules
from .proof import RoutingProof
from .servers import ANY_ADDRESSES, Location, Port, read_ports

HTTPS_PORT = 443
_SCHEDULERS = {ROUND_ROBIN: "WeightRoundrobin", "ip_hash": "Source", "least_conn": "Leastconn"}


class PortImport(Assessment):
    """Converts one port to a rules file. Its own verdict is the listener's."""

    def __init__(self, port: Port, target: Dialect, actions: Actions, pools: Settings) -> None:
        super().__init__()
        self.port, self._target, self._pools = port, target, pools
        self.is_https = port.has("ssl")
        self.mapping: Settings = {"port": port.number, "protocol": "https" if self.is_https else "http"}
        self.rules: list[Settings] = []
        self._drafts = [
            LocationDraft(server, location)
            for server in port.servers
            for location in server.root.walk()
            if not any(one.is_named for one in location.outwards())
        ]
        for draft in self._drafts:
            actions.decide(draft, self.is_https)

    def make_rules(self, https: PortImport | None) -> None:
        """Make the port's rules and prove them. 'https' is where redirects lead, and has its rules already."""
        # Behind a 'location /', the server block itself gets no request.
        self._drafts = [one for one in self._drafts if one.location.parent or not _has_catch_all(one.location)]
        self._take_listen_lines()
        if self._redirect(https):
            return
        flat = FlatRules(self.port, self._drafts, self._target, self._pools)
        findings = Findings(strict=False)
        offline = offline_rules(self._target, flat.entries(), self._pools, findings)
        proof = RoutingProof(self.port, self._drafts, flat, offline.router)
        proof.run()
        for draft in self._drafts if proof.is_complete else ():
            if draft not in proof.reached:
                draft.note(SAME, "No request reaches it in nginx.")
        self.rules = flat.entries()
        if flat.adds_default:
            self.note(SAME, f"{key_of(self.rules[-1])} is added with no backends, for the hosts that match no domain.")
        self._choose_scheduler()
        self._note_crossings()
        quotas = Findings(strict=False)
        check_quotas(self._target, offline.plan, quotas)
        for problem in findings.errors:
            self.note(IMPOSSIBLE, f"{self._target.title} refuses its rules: {problem.message}")
        for problem in quotas.errors + quotas.warnings:
            self.note(IMPOSSIBLE if self._target.quotas_are_fixed else CHANGED, f"Over a quota: {problem.message}")

    def _note_crossings(self) -> None:
        """Say where a rule gets past a closed one. It does so in nginx too, but a run refuses it."""
        crossings = Findings()
        offline = offline_rules(self._target, self.rules, self._pools, Findings(strict=False))
        offline.check_closed_rules(crossings)
        for problem in crossings.errors:
            self.note(SAME, f"A run refuses these rules as they are: {problem.message}")

    def _take_listen_lines(self) -> None:
        if self.port.has("http2") and self.is_https:
            if has_listener_setting(self._target, "http2"):
                self.mapping["http2"] = True
            else:
                self.note(CHANGED, f"http2 is dropped: on {self._target.title}, set it on the rules.")
        if self.port.has("proxy_protocol"):
            self.note(CHANGED, "proxy_protocol is dropped, so clients must connect to it directly.")
        if (address := self.port.listens[0].address) not in ANY_ADDRESSES:
            self.note(CHANGED, f"nginx listens only on {address}. Whoever reaches the load balancer now reaches it.")
        if not self.port.stated_default:
            first = self.port.servers[0].root.directive
            self.note(SAME, f"With no default_server, the first {first} takes the hosts that match no domain.")
        for server in self.port.servers:
            if server.lost_names:
                cause = "an earlier server has it, or it is a variable"
                self.note(CHANGED, f"{server.root.directive} loses the name {listing(server.lost_names)}: {cause}.")

    def _redirect(self, https: PortImport | None) -> bool:
        """Give the redirects to HTTPS their action. Returns whether the whole listener redirects, and needs no rules."""
        redirecting = [draft for draft in self._drafts if draft.to_https]
        is_possible = https is not None and https.is_https and not self.is_https
        if is_possible and has_listener_setting(self._target, "redirect_port") and redirecting == self._drafts:
            self.mapping["redirect_port"] = HTTPS_PORT
            for draft in redirecting:
                verdict = SAME if draft.to_https == 301 else CHANGED
                draft.note(verdict, f"The listener redirects every request to port {HTTPS_PORT}, with its own status.")
            return True
        served = {key_of(rule) for rule in https.rules if rule.get("pool") or rule.get("backends")} if https else set()
        for draft in redirecting:
            hosts = [host for host in draft.server.hosts if host.text]
            keys = {Key(host.text, draft.location.shape.text) for host in hosts}
            if is_possible and self._target.rules_redirect and keys and keys <= served and draft.location.url == "/":
                draft.action = {"redirect": {"listener": HTTPS_PORT, "code": draft.to_https}, "health_check": False}
                if len(hosts) < len(draft.server.hosts):
                    draft.note(CHANGED, f"The hosts that match no domain may be redirected to {hosts[0].text}.")
            else:
                why = f"It redirects to HTTPS, which {self._target.title} cannot do for these requests."
                draft.note(IMPOSSIBLE, f"{why} Let a backend redirect, and add a rule.")
        return False

    def _choose_scheduler(self) -> None:
        """Give the listener the commonest way of balancing, where that is a setting of the listener."""
        forwarding = [draft for draft in self._drafts if draft.forwards]
        if not has_listener_setting(self._target, "scheduler") or not forwarding:
            return
        [(method, _times)] = Counter(draft.method for draft in forwarding).most_common(1)
        self.mapping["scheduler"] = _SCHEDULERS[method]
        for draft in forwarding:
            backends = self._pools.get((draft.action or {}).get("pool", ""), ())
            if draft.method != method:
                draft.note(CHANGED, f"It loses {draft.method}, since the listener has one scheduler for all its rules.")
            if method != ROUND_ROBIN and len({backend["weight"] for backend in backends}) > 1:
                draft.note(CHANGED, f"Its weights do not count under the scheduler {_SCHEDULERS[method]}.")

    def take_certificates(self, given: object, http: Directive, prefix: str) -> None:
        """Declare the user's certificates, or else nginx's own files."""
        entries = given or self._own_certificates(http, prefix)
        findings = Findings()
        declared = read_listener(self._target, {"port": self.port.number, "certificates": entries}, Place(), findings)
        if declared is None and given:
            where = f"port {self.port.number}"
            raise RefusalError(*(Problem(where, one.field, one.message) for one in findings.errors))
        if declared is None:
            why = findings.errors[0].message if entries else "none is named."
            way_out = "Give some with the certificates option, or create the listener before you apply."
            self.note(CHANGED, f"It is declared without nginx's certificates: {why} {way_out}")
            return
        self.mapping["certificates"] = entries
        certificates = declared.certificates or ()
        if len({frozenset(one.names) for one in certificates}) > 1 and has_listener_setting(self._target, "sni"):
            self.mapping["sni"] = True
        elif len(certificates) > 1 and self._target.certificates_bound == "one":
            del self.mapping["certificates"]
            self.note(CHANGED, f"{self._target.title} serves one certificate a listener. Give one for all its names.")

    def _own_certificates(self, http: Directive, prefix: str) -> list[Settings]:
        pairs: dict[tuple[str, str], None] = {}
        for server in self.port.servers:
            block = server.root.directive
            chains, keys = (block.all(name) or http.all(name) for name in ("ssl_certificate", "ssl_certificate_key"))
            for chain, key in zip(chains, keys, strict=False):
                # Text in place of a path must not reach a message.
                if not any(one.args[0].startswith(("data:", "engine:")) or "$" in one.args[0] for one in (chain, key)):
                    pairs[os.path.join(prefix, chain.args[0]), os.path.join(prefix, key.args[0])] = None
        return [{"cert_file": chain, "key_file": key} for chain, key in pairs]

    def findings(self) -> list[Settings]:
        number = self.port.number
        own = {"kind": "listener", "port": number, **self.verdict_view(), **self.port.listens[0].directive.view()}
        drafts = list(self._drafts)
        for server in self.port.servers:
            for named in (one for one in server.root.children if one.is_named):
                drafts.append(LocationDraft(server, named))
                drafts[-1].note(CHANGED, "A named location gets no rule of its own, since no path leads to it.")
        drafts.sort(key=self._position)
        return [own, *(draft.finding(number) for draft in drafts)]

    def _position(self, draft: LocationDraft) -> tuple[int, str, int]:
        directive = draft.location.directive
        return self.port.servers.index(draft.server), directive.file, directive.line

    def content(self) -> Settings:
        """Return the content of the port's rules file."""
        used = {rule["pool"]: self._pools[rule["pool"]] for rule in self.rules if "pool" in rule}
        header = {"version": 2, "provider": self._target.name, "listener": self.mapping}
        return header | ({"pools": used} if used else {}) | {"rules": self.rules}


def _has_catch_all(server: Location) -> bool:
    shapes = (one.shape for one in server.children)
    return any(one.kind in (PathKind.PREFIX, PathKind.FIRM_PREFIX) and one.text in ("/", "") for one in shapes)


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
