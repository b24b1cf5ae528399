# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Converts an nginx configuration to a rules file for each port, with a verdict on each part."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ...module_utils._config.listeners import read_listener
from ...module_utils._model.dialect import Dialect, HostKind, HostShape, Shape
from ...module_utils._model.problems import Findings, Place, Problem, RefusalError, listing, refusal, shown
from ...module_utils._model.rules import Settings
from ...module_utils._plan.guards import check_quotas
from ...module_utils._routing.router import ANY_OTHER_HOST, EVERY_PATH
from .._convert.drafts import CHANGED, IMPOSSIBLE, SAME, Assessment, has_listener_setting, key_of, offline_rules
from .._convert.settings import by_port, read_host_map
from .._registry import dialect_named
from .actions import Actions, LocationDraft, ServerDrafts
from .directives import Directive, default_prefix, read_configuration
from .fallback import Fallback
from .flat_rules import FlatRules
from .known import is_tuning
from .proof import RoutingProof
from .scripts import conditions_on, https_host, inside
from .servers import ANY_ADDRESSES, HTTPS_PORT, Port, Server, read_ports
from .sources import Folder
from .upstreams import ROUND_ROBIN, Upstreams

_SCHEDULERS = {ROUND_ROBIN: "WeightRoundrobin", "ip_hash": "Source", "least_conn": "Leastconn"}


class PortImport(Assessment):
    """Converts one port to a rules file. Its own verdict is the listener's."""

    def __init__(self, port: Port, target: Dialect, actions: Actions, pools: Settings) -> None:
        super().__init__()
        self.port, self._target, self._pools = port, target, pools
        self._actions, self.is_https = actions, port.is_https
        self.mapping: Settings = {"port": port.number, "protocol": "https" if self.is_https else "http"}
        self.rules: list[Settings] = []
        self._servers: list[ServerDrafts] = []
        self._drafts: list[LocationDraft] = []
        # The hosts whose rule for / a redirect can lead to, each with its domain.
        self._destinations: dict[HostShape, str] = {}

    def make_rules(self, https: PortImport | None) -> None:
        """Make the port's rules and prove them. 'https' is where redirects lead, and has its rules already."""
        self._take_listen_lines()
        https = https if https and https.is_https and not self.is_https else None
        destinations = https._destinations if https and self._target.rules_redirect else {}
        for server in list(self.port.servers):
            self._divide(server, destinations)
        self._servers = [self._actions.drafts_of(server) for server in self.port.servers]
        self._drafts = [draft for own in self._servers for draft in own.every()]
        if https and self._redirect_as_whole():
            return
        for draft in self._drafts:
            if draft.to_https:
                self._redirect(draft, *draft.to_https, destinations)
        # Each round but the last hands a rule over, and none is ever taken back.
        while True:
            flat = FlatRules(self.port, self._servers, self._target, self._actions)
            proof = RoutingProof(self.port, self._servers, flat, self._actions)
            proof.run()
            if not proof.has_mended:
                break
        for draft in self._drafts if proof.is_complete else ():
            if draft not in proof.reached:
                draft.note(SAME, "No request reaches it in nginx.")
        self.rules = flat.entries(self._pools)
        for host in self.port.by_host if self._target.rules_redirect else ():
            entry = self._target.entry_for_shape(Shape(host, EVERY_PATH), False)
            if host.text and (key := self._target.key(entry["domain"], entry["url"])) in flat.owners:
                self._destinations[host] = key.domain
        if flat.adds_default:
            self.note(SAME, f"{key_of(self.rules[-1])} is added with no backends, for the hosts that match no domain.")
        is_shared = any(len(self._pools.get(rule.get("pool", ""), ())) > 1 for rule in self.rules)
        if is_shared and has_listener_setting(self._target, "health_check"):
            self.mapping |= {"health_check": True, "health_type": "Port"}
        self._choose_scheduler()
        findings, quotas = Findings(strict=False), Findings(strict=False)
        offline = offline_rules(self._target, self.rules, self._pools, findings)
        check_quotas(self._target, offline.plan, quotas)
        for problem in findings.errors:
            self.note(IMPOSSIBLE, f"{self._target.title} refuses its rules: {problem.message}")
        for problem in quotas.errors + quotas.warnings:
            self.note(IMPOSSIBLE if self._target.quotas_are_fixed else CHANGED, f"Over a quota: {problem.message}")

    def _divide(self, server: Server, destinations: dict[HostShape, str]) -> None:
        """Divide a server among the hosts that its conditions tell apart, and those that can be redirected or not."""
        block, port = server.root.directive, self.port
        tests = conditions_on(block, "host").values()
        names = [HostShape(HostKind.EXACT, one.operand) for one in tests if one.operator == "=" and one.operand]
        answers = (one for one in inside(block) if one.name in ("return", "rewrite"))
        if not (destinations and any(map(https_host, answers))):
            destinations = {}
        # A new wildcard could outrank one of the port's own.
        has_only_names = all(one.kind in (HostKind.EXACT, HostKind.DEFAULT) for one in port.by_host)
        for host in (*names, *destinations):
            is_name = host.kind is HostKind.EXACT and host.text == host.text.lower()
            if (is_name or (host.kind is HostKind.LEADING and has_only_names)) and port.server_for(host.text) is server:
                port.name(host, server)
        # The hosts that match no domain go with the first domain, if that does the same with them.
        leads = any(host in destinations for host in server.hosts)
        port.divide(
            server,
            lambda host: (
                leads if host == ANY_OTHER_HOST else host in destinations,
                *(one.holds_for_hosts(host) for one in tests),
            ),
        )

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
            if server.lost_names and not server.elsewhere:
                cause = "an earlier server has it, or it is a variable"
                self.note(CHANGED, f"{server.root.directive} loses the name {listing(server.lost_names)}: {cause}.")

    def _redirect_as_whole(self) -> bool:
        """Make the listener redirect every request, if nginx serves none. Returns whether it does."""
        if not has_listener_setting(self._target, "redirect_port") or not any(one.to_https for one in self._drafts):
            return False
        for draft in self._drafts:
            if draft.to_https:
                if draft.to_https[1] and any(host.text not in ("", draft.to_https[1]) for host in draft.server.hosts):
                    return False
            elif draft.forwards or draft.action.get("fixed_response", {}).get("status", 400) < 400:
                return False
        self.mapping["redirect_port"] = HTTPS_PORT
        for draft in self._drafts:
            verdict = SAME if draft.to_https and draft.to_https[0] == 301 else CHANGED
            draft.note(verdict, f"The listener redirects every request to port {HTTPS_PORT}, with its own status.")
        return True

    def _redirect(self, draft: LocationDraft, status: int, name: str, destinations: dict[HostShape, str]) -> None:
        """Give a redirect to HTTPS its action."""
        hosts = [host for host in draft.server.hosts if host.text]
        wanted = [HostShape(HostKind.EXACT, name)] if name else hosts
        if not wanted or not all(host in destinations for host in wanted):
            why = f"It redirects to HTTPS, which {self._target.title} cannot do for these requests"
            self._actions.hand_over(draft, why)
            return
        link: Settings = {"listener": HTTPS_PORT, "code": min(status, 307)}
        link |= {"domain": destinations[wanted[0]]} if wanted != draft.server.hosts and wanted != hosts else {}
        draft.action = {"redirect": link | ({} if draft.location.url == "/" else {"url": "/"})}
        if status != link["code"]:
            draft.note(CHANGED, f"It redirects with {link['code']}, since {self._target.title} has no {status}.")
        if not name and len(hosts) < len(draft.server.hosts):
            draft.note(CHANGED, f"The hosts that match no domain may be redirected to {hosts[0].text}.")

    def _choose_scheduler(self) -> None:
        """Give the listener the commonest way of balancing, where that is a setting of the listener."""
        forwarding = [draft for draft in self._drafts if draft.forwards and draft.keys]
        if not has_listener_setting(self._target, "scheduler") or not forwarding:
            return
        [(method, _times)] = Counter(draft.method for draft in forwarding).most_common(1)
        self.mapping["scheduler"] = _SCHEDULERS[method]
        for draft in forwarding:
            backends = self._pools.get(draft.action.get("pool", ""), ())
            if draft.method != method:
                draft.note(CHANGED, f"It loses {draft.method}, since the listener has one scheduler for all its rules.")
            if method != ROUND_ROBIN and len({backend["weight"] for backend in backends}) > 1:
                draft.note(CHANGED, f"Its weights do not count under the scheduler {_SCHEDULERS[method]}.")

    def take_certificates(self, given: object, http: Directive, locate: Callable[[str], str]) -> None:
        """Declare the user's certificates, or else nginx's own files."""
        entries = given or self._own_certificates(http, locate)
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

    def _own_certificates(self, http: Directive, locate: Callable[[str], str]) -> list[Settings]:
        pairs: dict[tuple[str, str], None] = {}
        for server in self.port.servers:
            block = server.root.directive
            chains, keys = (block.all(name) or http.all(name) for name in ("ssl_certificate", "ssl_certificate_key"))
            for chain, key in zip(chains, keys, strict=False):
                # Text in place of a path must not reach a message.
                if not any(one.args[0].startswith(("data:", "engine:")) or "$" in one.args[0] for one in (chain, key)):
                    pairs[locate(chain.args[0]), locate(key.args[0])] = None
        return [{"cert_file": chain, "key_file": key} for chain, key in pairs]

    def findings(self) -> list[Settings]:
        number = self.port.number
        own = {"kind": "listener", "port": number, **self.verdict_view(), **self.port.listens[0].directive.view()}
        found = [own]
        for server in self._servers:
            drafts = server.every() + [one for one in server.slashes.values() if one.keys]
            for location in server.server.root.walk():
                if location.is_named:
                    drafts.append(LocationDraft(server.server, location))
                    drafts[-1].note(CHANGED, "A named location gets no rule of its own, since no path leads to it.")
                elif server.answers_all and location.parent:
                    drafts.append(LocationDraft(server.server, location))
                    verdict = server.by_location[server.server.root].verdict
                    drafts[-1].note(verdict, "It needs no rule: the server's own takes all its requests.")
            drafts.sort(key=lambda draft: (draft.location.directive.file, draft.location.directive.line))
            found += [draft.finding(number) for draft in drafts]
        return found

    def content(self) -> Settings:
        """Return the content of the port's rules file."""
        used = {rule["pool"]: self._pools[rule["pool"]] for rule in self.rules if "pool" in rule}
        header = {"version": 2, "provider": self._target.name, "listener": self.mapping}
        return header | ({"pools": used} if used else {}) | {"rules": self.rules}


_GENERAL_NOTES = (
    "A pool of several servers gets a probe that any answer passes, in place of nginx's max_fails. Make it stricter.",
    "Backends get the client's Host header, whatever nginx sent them.",
)


def from_nginx(
    path: Any,
    target: str,
    backends: Any = None,
    certificates: Any = None,
    prefix: Any = None,
    fallback: Any = None,
    root: Any = None,
) -> Settings:
    """Return the content of a rules file for each port, with a finding for each listener and location."""
    dialect = dialect_named(target, "target")
    hosts = read_host_map(backends, dialect)
    path = _path("path", path)
    prefix = default_prefix(path) if prefix is None else _path("prefix", prefix)
    if not os.path.isdir(prefix) and os.path.isfile(path):
        raise refusal("prefix", f"{prefix} is not a folder. Give the one that holds nginx.conf.")
    root = None if root is None else _path("root", root)
    main = read_configuration(path, prefix, root)
    http = main.first("http")
    if http is None or not http.first("server"):
        empty = [f" {one} matches no file." for one in (http or main).all("include")]
        raise main.fault(
            f"has no HTTP server.{''.join(empty)} Give nginx.conf with what it includes, or a site's file."
        )

    upstreams = Upstreams(http, dialect, hosts)
    pools = {one.name: one.backends for one in upstreams.named.values() if one.verdict != IMPOSSIBLE}
    ports, left_out = read_ports(http)
    old_nginx = Fallback(fallback, dialect, ports, pools)
    imports = {
        port.number: PortImport(port, dialect, Actions(port, dialect, upstreams, old_nginx, pools), pools)
        for port in ports
    }
    given = _certificates_by_port(certificates, [number for number, one in imports.items() if one.is_https])
    for number in sorted(imports, key=lambda number: number != HTTPS_PORT):
        imports[number].make_rules(imports.get(HTTPS_PORT))
        if number in given:
            imports[number].take_certificates(given[number], http, partial(_file_of, prefix, root))

    findings = [finding for one in imports.values() for finding in one.findings()]
    for server, why in left_out:
        draft = LocationDraft(server, server.root)
        draft.note(IMPOSSIBLE, f"The whole server is left out: it {why}. See {server.listens[0].directive}.")
        findings.append(draft.finding(server.listens[0].port))
    listeners = [one.content() for one in imports.values()]
    notes = [*_GENERAL_NOTES, *_left_behind(main, upstreams, listeners)]
    result = {"source": "nginx", "target": dialect.name, "listeners": listeners, "findings": findings, "notes": notes}
    return result | {"fallback_changes": list(old_nginx.notes())}


def _path(option: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise refusal(option, f"must be a path, not {shown(value)}.")
    return os.path.abspath(os.path.expanduser(value))


def _file_of(prefix: str, root: str | None, name: str) -> str:
    """Return where a file that nginx names is on the controller. In a copy, links are followed within that."""
    if root is None:
        return os.path.join(prefix, name)
    found = Folder(prefix, root).find(name)
    return found[0] if found else os.path.join(root if os.path.isabs(name) else prefix, name.lstrip("/"))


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
    for one in (one for http in main.all("http") for one in inside(http)):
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
