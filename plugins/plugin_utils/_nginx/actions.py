# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns what a location does with its requests into a rule's action.

It fails closed: a location forwards only if all that nginx does there is known. Otherwise it is handed over, to the
fallback or to a closed rule.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from ...module_utils._model.dialect import Dialect, PathKind, PathShape
from ...module_utils._model.rules import Settings
from ...module_utils._plan.export import as_closed
from ...module_utils._routing.router import ANY_OTHER_HOST
from .._convert.drafts import CHANGED, IMPOSSIBLE, SAME, Assessment, key_of, validate
from .directives import MISSING_INCLUDE, Directive
from .fallback import ClientGuards, Fallback, client_variables
from .known import LIMITS, TLS_GUARDS, exceeds, is_missed, may_guard
from .scripts import Script, ScriptReader, answer_of, https_host
from .servers import Location, Port, Server, path_matches
from .upstreams import ROUND_ROBIN, Upstreams

_FORBIDDEN = 403
_PROXY_URL = re.compile(r"(https?)://(?:(unix:[^:]*):?|([^/?]*))(.*)", re.IGNORECASE | re.DOTALL)


@dataclass(eq=False)
class LocationDraft(Assessment):
    """A location on one port, or a branch of a script, and what it becomes."""

    server: Server
    location: Location
    # What its rules do with a request.
    action: Settings = field(default_factory=dict)
    is_fallback: bool = False
    # A guard on the client's address or certificate, because of which the fallback must not get its requests.
    client_guard: Directive | None = None
    # The status and host of a redirect to the same path on HTTPS, if that is all that it does. No host keeps the client's.
    to_https: tuple[int, str] | None = None
    # How its upstream balances, in nginx's word.
    method: str = ROUND_ROBIN
    # The host and path of each of its rules, and what is known of the requests that those get.
    keys: list[Settings] = field(default_factory=list)
    routing: Assessment = field(default_factory=Assessment)

    @property
    def forwards(self) -> bool:
        return "pool" in self.action or "backends" in self.action

    @property
    def reaches_application(self) -> bool:
        return self.forwards and not self.is_fallback

    @property
    def is_closed(self) -> bool:
        return "closed" in self.action

    def finding(self, port: int) -> Settings:
        self.copy_notes(self.routing)
        domain = next((host.text for host in self.server.hosts if host.text in self.server.names), "")
        subject = {"port": port, "domain": domain or next(iter(self.server.names), "") or "_", "url": self.location.url}
        becomes = {"becomes": [key_of(entry).view() for entry in self.keys], "fallback": self.is_fallback}
        return subject | self.verdict_view() | self.location.directive.view() | becomes


@dataclass
class ServerDrafts:
    """The drafts of one server."""

    server: Server
    by_location: dict[Location, LocationDraft] = field(default_factory=dict)
    # By the server or location whose script has them.
    branches: dict[Location, list[LocationDraft]] = field(default_factory=dict)
    # By location: the path without its last slash, which nginx redirects to it.
    slashes: dict[Location, LocationDraft] = field(default_factory=dict)
    # Whether the server's script answers every request, so that none gets to a location.
    answers_all: bool = False

    def every(self) -> list[LocationDraft]:
        return [*(one for own in self.branches.values() for one in own), *self.by_location.values()]

    def find(self, path: str) -> LocationDraft:
        """Return the draft for what nginx does with a path."""
        root = self.server.root
        location = root if self.answers_all else root.find(path)
        is_redirected = location.slashless == path
        for owner in (root,) if is_redirected else (root, location):
            for branch in self.branches.get(owner, ()):
                if path_matches(branch.location.shape, path):
                    return branch
        return (self.slashes if is_redirected else self.by_location)[location]


def closed_action(target: Dialect) -> Settings:
    """Return the action of a rule that keeps its requests from every backend."""
    return {"closed": True, "health_check": False} if "health_check" in target.setting else {"closed": True}


class Actions:
    """Gives each draft of a port its action, and a verdict on all but which requests it gets."""

    def __init__(self, port: Port, target: Dialect, upstreams: Upstreams, fallback: Fallback, pools: Settings) -> None:
        self._port, self._target, self._upstreams, self._fallback, self._pools = (
            port,
            target,
            upstreams,
            fallback,
            pools,
        )
        self._variables = client_variables(port.http)
        self._faults: dict[str, str] = {}
        self.has_fallback = fallback.covers(port)

    def hand_over(self, draft: LocationDraft, cause: str) -> None:
        """Send what no rule can do to the fallback. Without one, or if nginx could not guard it there, close it."""
        # What was said of its earlier action no longer holds.
        draft.to_https, draft.reasons = None, []
        draft.is_fallback = self.has_fallback and not draft.client_guard
        if draft.is_fallback:
            draft.action = self._fallback.action(self._port)
            draft.note(CHANGED, f"{cause}, so it goes to the fallback.")
            self._note_limits(draft)
            return
        draft.action = closed_action(self._target)
        way_out = "To keep it working, leave this nginx behind the balancer, with the fallback option."
        if draft.client_guard and draft.client_guard.name == MISSING_INCLUDE:
            way_out = (
                f"The {draft.client_guard} may hold any guard. Copy that file here, or import the output of nginx -T."
            )
        elif draft.client_guard:
            way_out = (
                f"Its requests can meet {draft.client_guard}, which needs the client's own address or certificate. "
                "Replace closed with backends once they make that check themselves."
            )
        draft.note(IMPOSSIBLE, f"{cause}, so its rule lets nobody in. {way_out}")

    def drafts_of(self, server: Server) -> ServerDrafts:
        """Follow nginx's order: TLS, the server's script, the choice of a location, its script, access, and content."""
        root, drafts = server.root, ServerDrafts(server)
        switches = [one for name in TLS_GUARDS for one in root.inherited(name)[:1] if self._port.is_https]
        if guard := server.elsewhere or next((one for one in switches if one.args != ["off"]), None):
            draft = drafts.by_location[root] = LocationDraft(server, root, client_guard=guard)
            drafts.answers_all = True
            self.hand_over(draft, f"{guard} decides who gets in, which no rule can")
            return drafts
        reader = ScriptReader(server.hosts[0] if server.hosts else ANY_OTHER_HOST, self._values(server))
        scripts = {root: reader.read(root)}
        drafts.answers_all = bool(scripts[root].answer and not scripts[root].undecided)
        scripts |= {one: reader.read(one) for one in root.walk() if one.parent}
        guards = ClientGuards(scripts, root, self._variables)
        for location in [root] if drafts.answers_all else root.walk():
            if any(one.is_named for one in location.outwards()):
                continue
            # What nginx settles before a location's script holds for all its paths.
            is_settled = location is not root and (scripts[root].undecided or location.inherited("internal"))
            for step, paths, then in () if is_settled else scripts[location].branches:
                url = f"{'=' if paths.kind is PathKind.EXACT else '~*' if paths.caseless else '~'} {paths.text}"
                branch = LocationDraft(server, Location(step, paths, url, location))
                branch.client_guard = guards.of_branch(location, step, paths, then)
                drafts.branches.setdefault(location, []).append(branch)
                self._run(branch, then)
            # Behind a 'location /', the server block itself gets no request.
            if location is root and root.has_catch_all and not drafts.answers_all:
                continue
            draft = drafts.by_location[location] = LocationDraft(server, location, client_guard=guards.of(location))
            if not self._run(draft, Script(undecided=scripts[root].undecided)):
                self._enter(draft, location, scripts)
            if location.slashless:
                paths = PathShape(PathKind.EXACT, location.shape.text[:-1])
                slash = Location(location.directive, paths, f"= {paths.text}", root)
                guard = guards.of(root) if scripts[root].undecided else None
                drafts.slashes[location] = LocationDraft(server, slash, client_guard=guard)
        return drafts

    def _values(self, server: Server) -> dict[str, str]:
        values = {"server_port": str(self._port.number), "server_name": next(iter(server.names), "").lstrip(".")}
        if self._port.is_https:
            return values | {"scheme": "https", "https": "on"}
        return values | {"scheme": "http", "https": "", "ssl_protocol": ""}

    def _run(self, draft: LocationDraft, script: Script) -> bool:
        """Act on a script, and return whether that settles the action."""
        if script.undecided:
            step = script.undecided[0]
            does = "changes the path" if step.name == "rewrite" else "decides what becomes of a request"
            self.hand_over(draft, f"{step} {does}, which no rule can")
        elif script.answer:
            self._answer(draft, script.answer)
        return bool(script.undecided or script.answer)

    def _answer(self, draft: LocationDraft, line: Directive) -> None:
        status, text = answer_of(line)
        answer = {"status": status} | ({"body": text} if text else {})
        setting = self._target.setting.get("fixed_response")
        fits = setting and setting.kind.accepts(answer) and not (setting.grammar and setting.grammar(answer))
        if status >= 400 and self._is_rescued(draft):
            return
        if fits and "$" not in text and status != 444:
            action = {"fixed_response": answer}
            draft.action = as_closed(action) if status == _FORBIDDEN else action
        elif status >= 400:
            self._refuse(draft, f"{line} answers {status}", exactly=False)
        elif host := https_host(line):
            host = self._values(draft.server)["server_name"] if host == "$server_name" else host
            draft.to_https = status, "" if host.startswith("$") else host.lower() or "_"
        else:
            self.hand_over(draft, f"{line} cannot be done on {self._target.title}")

    def _rescues(self, location: Location) -> list[Directive]:
        """List the error pages that answer with something other than the error. 497 is plain HTTP on a TLS port."""
        pages = [page for page in location.inherited("error_page") if page.args[:1] != ["497"]]
        return [page for page in pages if page.args[-1][:1] != "/" or any(arg[:1] == "=" for arg in page.args)]

    def _is_rescued(self, draft: LocationDraft) -> bool:
        if self.has_fallback and not draft.client_guard and (pages := self._rescues(draft.location)):
            self.hand_over(draft, f"{pages[0]} may answer in place of an error")
        return draft.is_fallback

    def _refuse(self, draft: LocationDraft, cause: str, exactly: bool = True) -> None:
        if self._is_rescued(draft):
            return
        draft.action = closed_action(self._target)
        if self._target.closing_settings:
            draft.note(SAME if exactly else CHANGED, f"{cause}, so its rule answers {_FORBIDDEN}.")
        else:
            draft.note(CHANGED, f"{cause}, so its rule has no backends, and the service answers with its own error.")

    def _enter(self, draft: LocationDraft, location: Location, scripts: dict[Location, Script]) -> None:
        if not location.is_named and (internal := location.inherited("internal")):
            self._refuse(draft, f"{internal[0]} keeps every client out with 404", exactly=False)
            return
        script = scripts[location]
        if location.is_named and script.branches:
            script = Script(undecided=[script.branches[0][0]])
        if self._run(draft, script):
            return
        access = location.inherited("allow", "deny")
        first = (access[0].name, *access[0].args) if access else ("allow", "all")
        unknown = [one for one in location.in_force if may_guard(one)]
        if first == ("deny", "all") and not unknown:
            self._refuse(draft, f"{access[0]} keeps every client out")
        elif first != ("allow", "all") and (denials := [one for one in access if one.name == "deny"]):
            self.hand_over(draft, f"{denials[0]} decides who gets in, which no rule can")
        elif unknown:
            self.hand_over(draft, f"{unknown[0]} does not carry over, and may decide who gets in")
        elif try_files := location.directive.first("try_files") if location.parent or not location.children else None:
            self._try_files(draft, location, try_files, scripts)
        elif location.passes is None:
            self.hand_over(draft, "It passes nothing on: nginx serves files from disk or answers itself")
        elif location.passes.name != "proxy_pass":
            self.hand_over(draft, f"{location.passes} does not carry over")
        elif obstacle := self._proxy(draft, location, location.passes):
            self.hand_over(draft, obstacle)

    def _try_files(
        self, draft: LocationDraft, location: Location, line: Directive, scripts: dict[Location, Script]
    ) -> None:
        *files, last = line.args
        named = next((one for one in draft.server.root.children if one.is_named and one.url == last), None)
        # nginx redirects or refuses a request for a folder that it finds.
        finds_folders = any(name.endswith("/") for name in files)
        if named is None or self.has_fallback or finds_folders or location.is_named or location.passes:
            self.hand_over(draft, f"{line} looks for files on disk, which no rule can")
            return
        draft.note(CHANGED, f"{line} is dropped: {named} now gets all its requests, also those for files on disk.")
        self._enter(draft, named, scripts)

    def _proxy(self, draft: LocationDraft, location: Location, line: Directive) -> str:
        """Forward as a proxy_pass does, or return why no rule can."""
        if "$" in line.args[0]:
            return f"{line} has a variable, which no rule can follow"
        url = _PROXY_URL.fullmatch(line.args[0])
        if not url:
            raise line.fault("proxy_pass needs a URL that starts with http:// or https://.")
        is_tls, path = url[1].lower() == "https", url[4]
        upstream = self._upstreams.of(url[2] or url[3], 443 if is_tls else 80, line)
        if path and (path != location.shape.text or location.shape.kind is PathKind.REGEX):
            return f"{line} changes the path, which no rule can"
        if is_tls and not ("backend_protocol" in self._target.setting and self._port.is_https):
            return f"{line} speaks HTTPS to its backends, which {self._target.title} cannot on this port"
        if upstream.verdict == IMPOSSIBLE:
            return f"{' '.join(upstream.reasons)} Until then no rule can have its backends"
        action: Settings = {"pool": upstream.name} if upstream.name else {"backends": upstream.backends}
        if fault := self._fault(action):
            return f"{self._target.title} refuses its backends ({fault})"
        draft.copy_notes(upstream)
        draft.method = upstream.method
        draft.action = action | ({"backend_protocol": "HTTPS"} if is_tls else {})
        if upstream.method != ROUND_ROBIN and (mode := self._target.setting.get("balance_mode")):
            if mode.kind.accepts(upstream.method):
                draft.action["balance_mode"] = upstream.method
            else:
                draft.note(CHANGED, f"{self._target.title} has no {upstream.method}, so the backends take turns.")
        for one in filter(is_missed, location.in_force):
            draft.note(CHANGED, f"{one} {'matches no file here' if one.name == 'include' else 'is dropped'}.")
        for page in self._rescues(location):
            draft.note(CHANGED, f"{page} is dropped, so a request that fails is not sent elsewhere.")
        self._note_limits(draft)
        return ""

    def _fault(self, action: Settings) -> str:
        """Return what the target's own validator has against an action's backends."""
        if str(action) not in self._faults:
            key = {"domain": "example.com", "url": self._target.catch_all_url}
            pools = {action["pool"]: self._pools[action["pool"]]} if "pool" in action else {}
            _rule, errors = validate(self._target, key | action, pools)
            self._faults[str(action)] = " ".join(error.message for error in errors)
        return self._faults[str(action)]

    def _note_limits(self, draft: LocationDraft) -> None:
        for name, limit in LIMITS.get(self._target.name, {}).items():
            for line in draft.location.inherited(name):
                if exceeds(line, limit):
                    way_out = "Raise that in the balancer's customized config."
                    draft.note(CHANGED, f"{line} allows more than {self._target.title}'s {limit}. {way_out}")
