# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns what a location does with its requests into a rule's action and backends."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from ...module_utils._config.values import IpAddress
from ...module_utils._model.dialect import Dialect, PathKind
from ...module_utils._model.rules import Settings
from ...module_utils._plan.export import as_closed
from .._convert.drafts import CHANGED, IMPOSSIBLE, SAME, Assessment, key_of
from .directives import Directive
from .servers import ANY_ADDRESSES, PASSES, Location, Server, is_local, split_address

ROUND_ROBIN = "round robin"
_MAX_WEIGHT = 100
_FORBIDDEN = 403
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


@dataclass(eq=False)
class LocationDraft(Assessment):
    """A location on one port, and what it becomes."""

    server: Server
    location: Location
    # What its rules do with a request. None leaves it out.
    action: Settings | None = None
    # Whether nginx keeps some or all clients out, so that no other rule may forward its requests.
    is_guarded: bool = False
    # The status of a redirect to the same URL on HTTPS, if that is all that it does.
    to_https: int = 0
    # How its upstream balances, in nginx's word.
    method: str = ""
    # The host and path of each of its rules.
    keys: list[Settings] = field(default_factory=list)

    @property
    def forwards(self) -> bool:
        return bool(self.keys and self.action and (self.action.get("pool") or self.action.get("backends")))

    def finding(self, port: int) -> Settings:
        domain = next(iter(self.server.names), "") or "_"
        subject = {"port": port, "domain": domain, "url": self.location.url}
        becomes = [key_of(entry).view() for entry in self.keys]
        return {**subject, **self.verdict_view(), **self.location.directive.view(), "becomes": becomes}


# These turn a client away before its request is looked at, so not even a return gets past them.
_TLS_GUARDS = ("ssl_verify_client", "ssl_reject_handshake")
# What the import reads, here or elsewhere.
_READ = {
    *("server", "upstream", "location", "listen", "server_name", "return", "rewrite"),
    *("if", "try_files", "internal", "allow", "deny", "limit_except", "ssl_certificate"),
    *("ssl_certificate_key", "ssl", "http2", "include"),
    *_TLS_GUARDS,
    *PASSES,
}
# What has no say in where a request goes, or in who may send it. Any directive that is not known may have.
_TUNING = re.compile(
    r"(gzip|brotli|zstd|ssl|open_file_cache|keepalive|client|tcp|http2|http3|quic|types|server_names|variables|map|"
    r"fastcgi|uwsgi|scgi|grpc|log|resolver|charset|sendfile|lingering|autoindex|real_ip|geo|geoip2?|aio|lua)(_\w+)?|"
    r"proxy_(?!method$|set_body$|pass_request_|intercept_errors$)\w+|limit_(req|conn)_(zone|status|log_level)|"
    r"(access|error|rewrite)_log|(add|more_set|more_clear)_(headers?|trailer)|\w+_in_redirect|auth_basic_user_file|"
    r"root|alias|index|expires|etag|set|default_type|server_tokens|send_timeout|error_page|split_clients|satisfy|"
    r"large_client_header_buffers|reset_timedout_connection|set_real_ip_from|underscores_in_headers|absolute_redirect|"
    r"ignore_invalid_headers|chunked_transfer_encoding|output_buffers|postpone_output|directio|if_modified_since"
)
_GUARD = re.compile(
    r"auth_(?!delay$|\w+_(file|set)$)\w+|access_by_\w+|js_access|secure_link\w*|ssl_verify_client|modsecurity"
)
_CHANGES_PATH = "changes the path, which no rule can. Let the backend take it as it is."
_TO_HTTPS = re.compile(r"https://(\$host|\$http_host|\$server_name|[\w.-]+)(?::443)?\$request_uri")
_PROXY_URL = re.compile(r"(https?)://(?:(unix:[^:]*):?|([^/?]*))(.*)", re.IGNORECASE | re.DOTALL)


def is_tuning(directive: Directive) -> bool:
    return directive.name not in _READ and bool(_TUNING.fullmatch(directive.name))


def closed_action(target: Dialect) -> Settings:
    """Return the action of a rule that keeps its requests from every backend."""
    return {"closed": True, "health_check": False} if "health_check" in target.setting else {"closed": True}


class Actions:
    """Gives each draft its action, and a verdict on all but which requests it gets."""

    def __init__(self, http: Directive, target: Dialect, upstreams: Upstreams) -> None:
        self._http, self._target, self._upstreams = http, target, upstreams

    def decide(self, draft: LocationDraft, is_https: bool) -> None:
        """Set a draft's action from what nginx does first with the location's requests."""
        location, server = draft.location, draft.server.root.directive
        # nginx's order: TLS, the server's own script, the choice of a location, and then that location's.
        if is_https and (guards := self._switched_on(location, _TLS_GUARDS)):
            self._guard(draft, guards[0])
            return
        if self._run_script(draft, server):
            return
        if internal := self._inherited(location, "internal"):
            self._refuse(draft, f"{internal[0]} keeps every client out with 404", exactly=False)
        elif location.parent is None or not self._run_script(draft, location.directive):
            self._serve(draft, location)

    def _scopes(self, location: Location) -> list[Directive]:
        return [*(one.directive for one in location.outwards()), self._http]

    def _inherited(self, location: Location, *names: str) -> list[Directive]:
        """Return the directives of these names in the innermost block that has any."""
        return next((found for scope in self._scopes(location) if (found := scope.all(*names))), [])

    def _switched_on(self, location: Location, names: Iterable[str]) -> list[Directive]:
        """Return, for each name, the directive that holds in a location, unless that says 'off'."""
        holding = [one for name in names for one in self._inherited(location, name)[:1]]
        return [one for one in holding if one.args[:1] != ["off"]]

    def _run_script(self, draft: LocationDraft, block: Directive) -> bool:
        """Judge a block's rewrite, if and return. Returns whether that settles the action."""
        steps = block.all("rewrite", "if", "return", "break")
        for step in steps:
            if step.name == "return" and not any(one.name == "break" for one in steps):
                self._answer(draft, step)
                return True
            if step.name == "return" or any(_status(one) >= 400 for one in step.all("return")):
                self._guard(draft, step)
                return True
            if step.name == "rewrite" and block.name == "location" and not _redirects(step):
                draft.note(IMPOSSIBLE, f"{step} {_CHANGES_PATH}")
            else:
                draft.note(CHANGED, f"{step} is dropped, so the requests that it applies to are treated like the rest.")
        return False

    def _answer(self, draft: LocationDraft, line: Directive) -> None:
        status = _status(line)
        text = line.args[-1] if len(line.args) > 1 or not line.args[0].isdigit() else ""
        answer = {"status": status} | ({"body": text} if text else {})
        setting = self._target.setting.get("fixed_response")
        fits = setting and setting.kind.accepts(answer) and not (setting.grammar and setting.grammar(answer))
        draft.is_guarded = status >= 400
        if fits and "$" not in text and status != 444:
            action = {"fixed_response": answer}
            draft.action = as_closed(action) if status == _FORBIDDEN else action
        elif status >= 400:
            self._refuse(draft, f"{line} answers {status}", exactly=False)
        elif status in (301, 302, 307) and (found := _TO_HTTPS.fullmatch(text)) and _keeps_host(found[1], draft):
            draft.to_https = status
        else:
            draft.note(IMPOSSIBLE, f"{line} cannot be done on {self._target.title}. Let a backend give this answer.")

    def _refuse(self, draft: LocationDraft, cause: str, exactly: bool = True) -> None:
        draft.action, draft.is_guarded = closed_action(self._target), True
        if self._target.closing_settings:
            draft.note(SAME if exactly else CHANGED, f"{cause}, so its rule answers {_FORBIDDEN}.")
        else:
            draft.note(CHANGED, f"{cause}, so its rule has no backends, and the service answers with its own error.")

    def _guard(self, draft: LocationDraft, guard: Directive) -> None:
        draft.action, draft.is_guarded = closed_action(self._target), True
        way_out = "Its rule lets nobody in: replace closed with backends once they make that check themselves."
        draft.note(IMPOSSIBLE, f"{guard} decides who gets in, which no rule can. {way_out}")

    def _is_open(self, draft: LocationDraft, location: Location) -> bool:
        names = {one.name for scope in self._scopes(location) for one in scope.block if _GUARD.fullmatch(one.name)}
        guards = self._switched_on(location, sorted(names)) + location.directive.all("limit_except")
        access = self._inherited(location, "allow", "deny")
        if access and (access[0].name, access[0].args) == ("deny", ["all"]) and not guards:
            self._refuse(draft, f"{access[0]} keeps every client out")
            return False
        if access and (access[0].name, access[0].args) != ("allow", ["all"]):
            guards += [one for one in access if one.name == "deny"]
        if guards:
            self._guard(draft, guards[0])
        return not guards

    def _serve(self, draft: LocationDraft, location: Location) -> None:
        if not self._is_open(draft, location):
            return
        self._report_the_rest(draft, location)
        block = location.directive
        passing = block.first(*PASSES)
        if try_files := block.first("try_files"):
            self._try_files(draft, location, try_files)
        elif passing is None:
            way_out = "Serve them from a backend, and add a rule."
            draft.note(
                IMPOSSIBLE, f"It passes nothing on, so nginx serves files from disk or answers itself. {way_out}"
            )
        elif passing.name == "proxy_pass":
            self._proxy(draft, location, passing)
        else:
            draft.note(IMPOSSIBLE, f"{passing} does not carry over. Put an HTTP server before it, and add a rule.")

    def _report_the_rest(self, draft: LocationDraft, location: Location) -> None:
        for scope in self._scopes(location):
            for one in scope.block:
                is_known = one.name in _READ or is_tuning(one) or _GUARD.fullmatch(one.name) or one.name == "break"
                is_off = one.args == ["off"] and one.name != "merge_slashes"
                if not (is_known or is_off):
                    draft.note(CHANGED, f"{one} is dropped, and may have a say in what becomes of a request.")
                elif one.name == "include" and scope is not self._http:
                    draft.note(CHANGED, f"{one} matches no file here, so what it adds is not known.")
        for page in self._inherited(location, "error_page"):
            if page.args[-1].startswith("@") or any(arg.startswith("=") for arg in page.args):
                draft.note(CHANGED, f"{page} is dropped, so a request that fails is not sent elsewhere.")

    def _try_files(self, draft: LocationDraft, location: Location, line: Directive) -> None:
        last = line.args[-1]
        named = next((one for one in draft.server.root.children if one.is_named and one.url == last), None)
        if named is None or location.is_named or location.directive.first(*PASSES):
            way_out = "Let a backend do that, and add a rule."
            draft.note(IMPOSSIBLE, f"{line} looks for files on disk, which no rule can. {way_out}")
            return
        draft.note(CHANGED, f"{line} is dropped: {named} now gets all its requests, also those for files on disk.")
        if not self._run_script(draft, named.directive):
            self._serve(draft, named)

    def _proxy(self, draft: LocationDraft, location: Location, line: Directive) -> None:
        if "$" in line.args[0]:
            draft.note(IMPOSSIBLE, f"{line} has a variable, which no rule can follow. Name an upstream.")
            return
        url = _PROXY_URL.fullmatch(line.args[0])
        if not url:
            raise line.fault("proxy_pass needs a URL that starts with http:// or https://.")
        is_tls, path = url[1].lower() == "https", url[4]
        upstream = self._upstreams.of(url[2] or url[3], 443 if is_tls else 80, line)
        draft.copy_notes(upstream)
        if path and (path != location.shape.text or location.shape.kind is PathKind.REGEX):
            draft.note(IMPOSSIBLE, f"{line} {_CHANGES_PATH}")
        if is_tls and "backend_protocol" not in self._target.setting:
            draft.note(IMPOSSIBLE, f"{line} speaks HTTPS to its backends, which {self._target.title} cannot.")
        if draft.verdict == IMPOSSIBLE:
            return
        draft.method = upstream.method
        draft.action = {"pool": upstream.name} if upstream.name else {"backends": upstream.backends}
        if is_tls:
            draft.action["backend_protocol"] = "HTTPS"
        if "health_check" in self._target.setting:
            draft.action["health_check"] = False
        if upstream.method != ROUND_ROBIN and (mode := self._target.setting.get("balance_mode")):
            if mode.kind.accepts(upstream.method):
                draft.action["balance_mode"] = upstream.method
            else:
                draft.note(CHANGED, f"{self._target.title} has no {upstream.method}, so the backends take turns.")


def _status(line: Directive) -> int:
    if re.fullmatch("[0-9]{1,3}", line.args[0]):
        return int(line.args[0])
    if len(line.args) > 1:
        raise line.fault("return needs a status from 0 to 999, or a URL alone.")
    return 302


def _redirects(rewrite: Directive) -> bool:
    return rewrite.args[-1] in ("redirect", "permanent") or rewrite.args[1].startswith(("http://", "https://"))


def _keeps_host(host: str, draft: LocationDraft) -> bool:
    names = draft.server.names
    if host in ("$host", "$http_host"):
        return True
    return len(names) == 1 and host in ("$server_name", names[0]) and bool(re.fullmatch(r"\w[\w.-]+", names[0]))
