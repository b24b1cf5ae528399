# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads the fallback, which is the old nginx behind the balancer, and finds what must not be sent there."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from ...module_utils._model.dialect import Dialect, PathKind, PathShape
from ...module_utils._model.problems import listing, refusal, shown
from ...module_utils._model.rules import Settings
from ...module_utils._routing.proofs import find_path, may_overlap
from ...module_utils._routing.request import as_bytes
from .._convert.settings import by_port, is_by_port, read_backend
from .directives import MISSING_INCLUDE, Directive
from .known import is_tuning, may_guard
from .scripts import Script, conditions_on, inside, redirects
from .servers import HTTPS_PORT, Location, Port, is_local

_CLIENT_VARIABLES = (
    r"(binary_|realip_)?remote_addr|proxy_protocol_addr|proxy_add_x_forwarded_for|geoip\w*|ssl_client_\w+"
)


class Fallback:
    """The backends that stand for each of nginx's ports. No two ports share one, since their servers differ."""

    def __init__(self, given: Any, target: Dialect, ports: list[Port], pools: Settings) -> None:
        self._target, self._pools = target, pools
        self._ports = {port.number: port for port in ports}
        self._backends: dict[int, list[Settings]] = {}
        self._used: dict[int, Settings] = {}
        if given == {}:
            given = []
        main = min(ports, key=lambda port: (not port.is_https, port.number != HTTPS_PORT), default=None)
        for number, entries in by_port("fallback", given, list(self._ports)).items():
            if entries is not None:
                self._backends[number] = backends = self._read(entries)
                for backend in backends:
                    is_for_another = self._ports[number] is not main or backend.get("port") in self._ports
                    if "port" not in backend or (is_for_another and not is_by_port(given)):
                        backend["port"] = number
        self._check_ports()

    def _read(self, entries: Any) -> list[Settings]:
        entries = entries if isinstance(entries, list) else [entries]
        if not entries:
            raise refusal("fallback", "is empty. Give the hosts that go on running nginx, or leave it out.")
        if spelt := [one for one in entries if isinstance(one, str) and re.fullmatch(r"[^:]+:[0-9]+", one)]:
            raise refusal("fallback", f"{shown(spelt[0])} has a port. Write it as {{ip: ADDRESS, port: PORT}}.")
        backends = [read_backend(one, f"fallback[{index}]", self._target) for index, one in enumerate(entries)]
        if local := [one["ip"] for one in backends if is_local(one.get("ip", ""))]:
            raise refusal("fallback", f"{self._target.title} cannot reach {shown(local[0])}. Give the host's address.")
        return backends

    def _check_ports(self) -> None:
        owners = {number: number for number in self._ports}
        for number, backends in self._backends.items():
            for port in (backend["port"] for backend in backends):
                if owners.setdefault(port, number) != number:
                    harm = "so a redirect to HTTPS could loop, and requests could reach the wrong server"
                    cause = f"sends the requests of ports {owners[port]} and {number} to port {port}, {harm}."
                    raise refusal("fallback", f"{cause} Give each a port of its own.")

    def covers(self, port: Port) -> bool:
        return port.number in self._backends

    def action(self, port: Port) -> Settings:
        """Return the action of a port's rules that go to the fallback."""
        if port.number in self._used:
            return self._used[port.number]
        name, backends = f"nginx-{port.number}", self._backends[port.number]
        while name in self._pools:
            name += "-fallback"
        self._pools[name] = backends
        action = self._used[port.number] = {"pool": name}
        if port.is_https and any(backend["port"] == port.number for backend in backends):
            if "backend_protocol" not in self._target.setting:
                cause = (
                    f"needs a plain port for port {port.number}, since a rule on {self._target.title} cannot speak TLS."
                )
                way_out = f"Give one that nginx does not use yet: {{{port.number}: [{{ip: ADDRESS, port: 8443}}]}}."
                raise refusal("fallback", f"{cause} {way_out}")
            action["backend_protocol"] = "HTTPS"
        return action

    def notes(self) -> Iterator[str]:
        """Yield what must change on that nginx."""
        for number, action in sorted(self._used.items()):
            port = self._ports[number]
            new = listing(dict.fromkeys(str(one["port"]) for one in self._backends[number]))
            start = f"Port {number} goes to the pool {action['pool']}, on nginx's port {new}"
            if new == str(number):
                yield f"{start}{', over TLS' if port.is_https else ''}. Keep that port as it is."
            else:
                yield f"{start}, without TLS. Add 'listen {new};' to the servers of port {number}, and to no other."
                yield f"On port {new}, give default_server to the same server as on {number}, and set 'absolute_redirect off;'."
                blocks = dict.fromkeys(server.root.directive for server in port.servers)
                names = ("scheme", "https", "server_port", "ssl_protocol")
                if tests := [line for block in blocks for line in conditions_on(block, *names)]:
                    harm = "or a redirect to HTTPS will loop"
                    yield f"Port {new} must not run {listing(tests, 50)}, {harm}: copy the server for it, without them."
                if port.is_https:
                    yield f"On port {new}, $scheme is http. Tell the applications https, or their own redirects will loop."
                if port.is_https and any(server.root.inherited("ssl") for server in port.servers):
                    yield f"Replace 'ssl on;' by 'listen {number} ssl;', or port {new} speaks TLS too."
            if port.has("proxy_protocol"):
                yield f"Remove proxy_protocol from port {new}, since the balancer does not speak it."
        if self._used:
            yield (
                "nginx now sees the balancer's address. Let only the balancer reach it, and set set_real_ip_from "
                "and 'real_ip_header X-Forwarded-For;', or its logs and rate limits take all clients for one."
            )


def client_variables(http: Directive) -> re.Pattern[str]:
    """Return a pattern for the variables that depend on the client's address or certificate."""
    names = [_CLIENT_VARIABLES]
    makers = [one for one in inside(http) if one.name in ("geo", "geoip2", "map", "split_clients", "set", "if")]
    makers += [one for one in inside(http) if one.name.startswith("set_by_")]
    while True:
        found = re.compile(rf"(\$\{{?|\.)({'|'.join(names)})\b", re.IGNORECASE)
        tainted = [one for one in makers if one.name.startswith("geo") or found.search(_text(one))]
        if not tainted:
            return found
        makers = [one for one in makers if one not in tainted]
        for one in tainted:
            if one.name == "if":
                made = [arg for line in one.all("set") for arg in line.args[:1]]
            elif one.name == "geoip2":
                made = [line.name for line in one.block]
            else:
                made = one.args[:1] if one.name.startswith("set") else one.args[-1:]
            names += [re.escape(name.strip("${}")) for name in made]


def _text(directive: Directive) -> str:
    lines = directive.block if directive.name != "if" else []
    return " ".join([*directive.args, *(f"{line.name} {_text(line)}" for line in lines)])


class ClientGuards:
    """Finds one server's guards on the client's address or certificate. Behind a balancer, nginx cannot keep those."""

    def __init__(self, scripts: dict[Location, Script], root: Location, variables: re.Pattern[str]) -> None:
        self._scripts, self._root, self._variables = scripts, root, variables

    def in_steps(self, steps: Iterable[Directive]) -> Directive | None:
        lines = (line for step in steps for line in (step, *inside(step)) if not is_tuning(line))
        return next((one for one in lines if _may_name_clients(one) or self._variables.search(_text(one))), None)

    def _own(self, location: Location) -> Directive | None:
        steps = [*self._scripts[self._root].undecided, *self._scripts[location].undecided]
        access = location.inherited("allow", "deny")
        if access and access[0].args != ["all"] and any(one.name == "deny" for one in access):
            return access[0]
        if access and [one.args for one in location.inherited("satisfy")] == [["any"]] and access[0].args != ["all"]:
            return access[0]
        others = [one for one in location.in_force if may_guard(one)]
        return self.in_steps([*steps, *others, *location.directive.all("try_files", "proxy_pass", "return")])

    @cached_property
    def _guards(self) -> dict[Location, Directive]:
        """The guard of each location that has one, or that can redirect internally into one."""
        guards = {location: guard for location in self._scripts if (guard := self._own(location))}
        fresh = dict(guards)
        while fresh:
            others = (location for location in self._scripts if location not in guards)
            fresh = {one: guard for one in others if (guard := self._entered(one, self._jumps(one), fresh))}
            guards |= fresh
        return guards

    def of(self, location: Location) -> Directive | None:
        return self._guards.get(location)

    def of_branch(self, owner: Location, step: Directive, paths: PathShape, then: Script) -> Directive | None:
        """Return the guard that the requests of a script's branch may meet."""
        if then.answer and not then.undecided:
            return self.in_steps([step])
        if owner.parent:
            return self.of(owner)
        if guard := self.in_steps([step, *self._scripts[owner].undecided]):
            return guard
        # The server's script may leave the path as it is.
        staying = (guard for one, guard in self._guards.items() if not one.is_named and may_overlap(one.shape, paths))
        is_moved = step.name == "rewrite" and step.args[2:]
        return self._entered(owner, [step, *inside(step)], self._guards) or (None if is_moved else next(staying, None))

    def _jumps(self, location: Location) -> list[Directive]:
        own = location.directive.all("try_files", *(("rewrite", "if") if location.parent else ()))
        steps = [line for step in (*self._scripts[self._root].undecided, *own) for line in (step, *inside(step))]
        if not location.passes:
            steps += location.inherited("index") or [Directive("index", ["index.html"], "", 0)]
        return [*steps, *location.inherited("error_page"), *location.inherited("auth_request")]

    def _entered(self, start: Location, jumps: list[Directive], guards: dict[Location, Directive]) -> Directive | None:
        """Return a guard that one of these directives can lead into."""
        for line in jumps:
            if line.name == "index":
                reached = [one for one in guards for name in line.args if self._is_index_of(start, name, one)]
            elif line.name == "rewrite" and not redirects(line) and (line.args[2:] != ["break"] or not start.parent):
                reached = self._locations_of(line.args[1], guards)
            elif line.name in ("try_files", "error_page", "auth_request") and line.args[-1].startswith(("/", "@", "$")):
                reached = self._locations_of(line.args[-1], guards)
            else:
                continue
            if reached:
                return guards[reached[0]]
        return None

    def _locations_of(self, uri: str, among: dict[Location, Directive]) -> list[Location]:
        if uri.startswith("@"):
            return [one for one in among if one.url == uri or (one.is_named and "$" in uri)]
        fixed, variable, _rest = re.split(r"\?|\$is_args", uri)[0].partition("$")
        if not variable:
            found = self._root.find(as_bytes(fixed))
            return [found] if found in among else []
        start = PathShape(PathKind.PREFIX, fixed or "/")
        return [
            one for one in among if (not fixed if one.is_named else one.parent and may_overlap(one.shape, start))
        ] + [one for one in among if one.parent is None and not one.has_catch_all]

    def _is_index_of(self, start: Location, name: str, guarded: Location) -> bool:
        """Return whether a folder of one location has its index file in another."""
        if name.startswith(("/", "$")):
            return bool(self._locations_of(name, {guarded: guarded.directive}))
        shape = guarded.shape
        is_folder = shape.kind in (PathKind.PREFIX, PathKind.FIRM_PREFIX) and shape.text.endswith("/")
        if guarded.is_named or start.is_named or (is_folder and start.shape.kind is PathKind.PREFIX):
            return False
        own = (
            start.shape
            if start.shape.kind is not PathKind.EXACT
            else start.shape._replace(text=start.shape.text + name)
        )
        index = PathShape(PathKind.REGEX, f"/{re.escape(name)}$")
        path = find_path([shape, index, *([own] if own.kind is not PathKind.REGEX else [])]).witness
        return bool(path and self._root.find(path) is guarded and self._root.find(path.removesuffix(name)) is start)


def _may_name_clients(line: Directive) -> bool:
    return line.name == MISSING_INCLUDE or (line.name in ("allow", "deny") and line.args != ["all"])
