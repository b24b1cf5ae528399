# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Flattens a port's nested locations into rules that the target takes, strongest first. The proof checks the result."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cache

from ...module_utils._config.values import CODE_CLASSES
from ...module_utils._model.dialect import Dialect, HostKind, HostShape, PathKind, PathShape, Shape
from ...module_utils._model.problems import TASK, Findings
from ...module_utils._model.rules import Key, Rule, Settings
from ...module_utils._model.settings import BadValueError
from ...module_utils._routing.patterns import literal_of, pattern
from ...module_utils._routing.proofs import find_host, find_path, may_overlap, rival_pairs
from ...module_utils._routing.request import as_bytes
from ...module_utils._routing.router import ANY_OTHER_HOST, EVERY_PATH, Router, router_for
from .._convert.drafts import CHANGED, IMPOSSIBLE, SAME, Assessment, key_of, without_advice
from .actions import Actions, LocationDraft, ServerDrafts, closed_action
from .servers import Location, Port, Server

_PREFIXES = (PathKind.PREFIX, PathKind.FIRM_PREFIX)
_ANY_NAME = HostShape(HostKind.EXACT, "example.com")


@dataclass(eq=False)
class _Path:
    """The path of one of a draft's rules."""

    draft: LocationDraft
    shape: PathShape


class FlatRules:
    """The rules of one port, each with the draft that it stands for."""

    def __init__(self, port: Port, servers: list[ServerDrafts], target: Dialect, actions: Actions) -> None:
        self.target, self._actions = target, actions
        self.owners: dict[Key, LocationDraft] = {}
        # The servers whose rules do not have the very paths and priorities of their locations.
        self.rearranged: set[Server] = set()
        # Those with a name that no rule can spell.
        self.unnamed: set[Server] = set()
        # The verdict on what gets no rule. With a fallback, the proof sends its requests there.
        self._without_rule = CHANGED if actions.has_fallback else IMPOSSIBLE
        self._keys: list[Settings] = []
        self._fault = cache(self._find_fault)
        for draft in (draft for own in servers for draft in (*own.every(), *own.slashes.values())):
            draft.keys, draft.routing = [], Assessment()
        paths = {own.server: self._paths_of(own) for own in servers if own.server.hosts}
        # Last, since where only order decides, it would take the hosts of every regex.
        for host in sorted(port.by_host, key=lambda host: host.kind is HostKind.DEFAULT):
            server = port.by_host[host]
            if host != ANY_OTHER_HOST or not self._make_default(server):
                self._add_domain(host, paths[server])
        has_default = any(key.get("default_domain") for key in self._keys)
        # Otherwise the service would make the first domain the default.
        self.adds_default = "default_domain" in target.setting and bool(self._keys) and not has_default

    def entries(self, pools: Settings) -> list[Settings]:
        entries = []
        for key in self._keys:
            action = self.owners[key_of(key)].action
            entries.append(key | action | self._probe(key, pools.get(action.get("pool", ""), ())))
        if self.adds_default:
            nameless = self.target.entry_for_shape(Shape(ANY_OTHER_HOST, EVERY_PATH), False)
            entries.append(nameless | closed_action(self.target))
        return entries

    def router(self) -> Router:
        rules = [_rule(key) for key in self._keys]
        return router_for(self.target, rules)

    def _probe(self, key: Settings, pool: list[Settings]) -> Settings:
        """Give several servers a probe that any answer passes, since nginx skipped the dead ones by itself."""
        if "health_check" not in self.target.setting:
            return {}
        host = self.target.shape(_rule(key)).host
        if len(pool) < 2 or not (name := host.text if host.kind is HostKind.EXACT else find_host([host]).witness):
            return {"health_check": False}
        probe = {"health_check": True, "health_codes": list(CODE_CLASSES)}
        return probe if host.kind is HostKind.EXACT else probe | {"health_domain": name}

    def _paths_of(self, own: ServerDrafts) -> list[_Path]:
        paths = [_Path(draft, one) for draft, shape in _in_order(own) for one in self._spellings(draft, shape)]
        rivals = _rivals(paths)
        self._uncross(paths, rivals)
        place = {path: index for index, path in enumerate(paths)}
        for path in list(paths):
            earlier = (one for one in rivals[path] if place[one] < place[path])
            if one := next((one for one in earlier if self._covers(one, path)), None):
                path.draft.routing.note(SAME, f"It needs no rule, since that of {one.draft.location} comes first.")
                del place[path]
                for other in rivals[path]:
                    rivals[other].remove(path)
        paths = list(place)
        if everything := next((one for one in paths if one.shape.kind in _PREFIXES and one.shape.text == "/"), None):
            paths = [path for path in paths if path is everything or not _is_needless(path, rivals[path])]
        if self.target.ranks_paths:
            _keep_order(paths, rivals)
        return self._slashes(own, paths) + paths

    def _covers(self, earlier: _Path, path: _Path) -> bool:
        """Return whether a rule takes all requests of a later one, which a run would refuse to create."""
        if earlier.shape.kind in _PREFIXES and path.shape.kind is not PathKind.REGEX:
            return path.shape.text.startswith(earlier.shape.text)
        return _is_inside(path.shape, earlier.shape)

    def _spellings(self, draft: LocationDraft, shape: PathShape) -> list[PathShape]:
        """Return paths that the target takes, and that together match this one's requests. There may be none."""
        if not (fault := self._fault(Shape(_ANY_NAME, shape))):
            return [shape]
        if shape.kind is PathKind.REGEX:
            # A rule that lets no request reach an application may take more than its own.
            wider = (
                shape if draft.reaches_application else shape._replace(text=re.sub(r"\(\?![^()]*\)", "", shape.text))
            )
            if parts := self._split(wider):
                return parts
        draft.routing.note(self._without_rule, f"It gets no rule: {self.target.title} {fault}")
        return []

    def _split(self, regex: PathShape, depth: int = 0) -> list[PathShape]:
        """Divide a regex's alternatives among several, until each is short enough."""
        if not self._fault(Shape(_ANY_NAME, regex)):
            return [regex]
        parts = []
        for half in _halves(regex.text) if depth < 6 else ():
            if not (own := self._split(regex._replace(text=half), depth + 1)):
                return []
            parts += own
        return parts

    def _uncross(self, paths: list[_Path], rivals: dict[_Path, list[_Path]]) -> None:
        """Mend each rule that serves some requests of a closed one and others too, which a run would refuse."""
        place = {path: index for index, path in enumerate(paths)}
        # One move can undo another, so what still crosses in the last round is closed.
        for is_last in (False, False, False, True):
            for closed in [path for path in reversed(paths) if path.draft.is_closed]:
                stronger = [one for one in rivals[closed] if place[one] < place[closed]]
                inner = [one for one in stronger if _is_inside(one.shape, closed.shape)]
                crossing = [one for one in stronger if not (one in inner or one.draft.is_closed)]
                crossing = [one for one in crossing if may_overlap(one.shape, closed.shape)]
                if not crossing or not closed.draft.is_closed:
                    continue
                first = min(crossing, key=place.__getitem__)
                if self._actions.has_fallback and not closed.draft.client_guard:
                    self._actions.hand_over(closed.draft, f"{first.draft.location} serves some of its paths")
                elif is_last:
                    for one in crossing:
                        one.draft.client_guard = closed.draft.client_guard
                        self._actions.hand_over(one.draft, f"It would make some of {closed.draft.location} public")
                else:
                    moved = {one for one in (*inner, closed) if place[one] > place[first]}
                    paths.sort(key=lambda one: place[first] - 0.5 if one in moved else place[one])
                    place.update({path: index for index, path in enumerate(paths)})
                    if any(one.draft.forwards for one in moved):
                        self.rearranged.add(closed.draft.server)

    def _slashes(self, own: ServerDrafts, paths: list[_Path]) -> list[_Path]:
        """Give a path its own rule where only one of nginx and the service would redirect it, by adding a slash."""
        literals = {path.shape.text: path for path in paths if path.shape.kind is not PathKind.REGEX}
        forwarding = (text for text, path in literals.items() if path.draft.forwards and self.target.ranks_paths)
        redirected = {text[:-1] for text in forwarding if text.endswith("/") and text[:-1] not in literals} - {""}
        added = []
        for text in sorted(redirected):
            draft = own.find(as_bytes(text))
            if draft.forwards and own.slashes.get(own.server.root.find(as_bytes(text))) is not draft:
                added.append(_Path(draft, PathShape(PathKind.EXACT, text)))
        if all(path.draft.is_fallback for path in paths) or not any(path.draft.forwards for path in paths):
            return added
        for location, slash in own.slashes.items():
            text = slash.location.shape.text
            if own.find(as_bytes(text)) is not slash:
                continue
            if text in redirected:
                own.by_location[location].routing.note(SAME, f"nginx redirects {text} to it, and the service may.")
                continue
            if not slash.action:
                self._actions.hand_over(slash, f"nginx redirects it to {location.shape.text}, which no rule can")
                # A client only misses a redirect, which is no reason to fail the import.
                slash.verdict = CHANGED
            own.by_location[location].routing.note(CHANGED, f"{text} is no longer redirected to it by the balancer.")
            added.append(_Path(slash, slash.location.shape))
        return [path for path in added if not self._fault(Shape(_ANY_NAME, path.shape))]

    def _make_default(self, server: Server) -> bool:
        """Make a server's first domain the default, so that its rules need no copies. Returns whether it could."""
        own = [key for key in self._keys if self.owners[key_of(key)].server is server]
        if "default_domain" not in self.target.setting or not own:
            return False
        for key in own:
            if key["domain"] == own[0]["domain"]:
                key["default_domain"] = True
        return True

    def _add_domain(self, host: HostShape, paths: list[_Path]) -> None:
        fault = self._fault(Shape(host, EVERY_PATH))
        for path in paths:
            draft = path.draft
            if fault:
                self.unnamed.add(draft.server)
                draft.routing.note(self._without_rule, f"One of its names gets no rule: {self.target.title} {fault}")
                continue
            key = self.target.entry_for_shape(Shape(host, path.shape), False)
            key |= self.target.key(key["domain"], key["url"]).entry()
            # Two of a server's hosts may be one domain on the target, as a.com and a.com. are.
            if key_of(key) not in self.owners:
                self.owners[key_of(key)] = draft
                self._keys.append(key)
                draft.keys.append(key)
            if host == ANY_OTHER_HOST:
                draft.routing.note(SAME, "Its server is the default, so it also takes the hosts that match no domain.")

    def _find_fault(self, shape: Shape) -> str:
        """Return what the target's grammar has against a host and a path."""
        try:
            rule = _rule(self.target.entry_for_shape(shape, False))
        except BadValueError as bad:
            return str(bad)
        rule.key, findings = self.target.key(*rule.key), Findings()
        self.target.check_grammar(None, rule, TASK, findings)
        if findings.errors:
            return "refuses " + " ".join(f"its {one.field}: {without_advice(one).message}" for one in findings.errors)
        written = self.target.shape(rule).host
        is_alike = shape.host.kind is HostKind.DEFAULT or (written.sure and written.kind is shape.host.kind)
        return "" if is_alike else f"refuses to read {rule.key.domain} as nginx does."


def _rule(key: Settings) -> Rule:
    return Rule(key_of(key), {name: value for name, value in key.items() if name not in ("domain", "url")}, {})


def _is_inside(inner: PathShape, outer: PathShape) -> bool:
    if outer.kind is not PathKind.REGEX and inner.kind is not PathKind.REGEX:
        return inner == outer if outer.kind is PathKind.EXACT else inner.text.startswith(outer.text)
    return find_path([inner], [outer]).no


def _is_needless(path: _Path, rivals: list[_Path]) -> bool:
    """Return whether a rule goes to the fallback, as do all that could get its requests in its place."""
    others = (one for one in rivals if not one.draft.is_fallback)
    return path.draft.is_fallback and not any(may_overlap(one.shape, path.shape) for one in others)


def _rivals(paths: list[_Path]) -> dict[_Path, list[_Path]]:
    """List, for each path, those that may overlap it."""
    rivals = defaultdict(list)
    for first, second in rival_pairs([path.shape for path in paths]):
        rivals[paths[first]].append(paths[second])
        rivals[paths[second]].append(paths[first])
    return rivals


def _in_order(own: ServerDrafts) -> list[tuple[LocationDraft, PathShape]]:
    """Sort drafts strongest first, each with its flat path. They come inner first, and then as written."""
    root = own.server.root
    firm = tuple(one.shape.text for one in root.walk() if one.shape.kind is PathKind.FIRM_PREFIX)
    ranked = []
    for draft in own.every():
        shape, prefix = draft.location.shape, _prefix_of(draft.location)
        # nginx lets a longer prefix beat a ^~, and the services do only if that is a ^~ too.
        is_firm = draft.location.parent is not None and prefix.startswith(firm)
        is_branch = draft.location.directive.name in ("if", "rewrite")
        if is_branch and draft.location.parent is root:
            rank = (-1, 0, False)
        elif shape.kind is PathKind.EXACT:
            rank = (0, 0, False)
        elif shape.kind is PathKind.REGEX:
            # A location's script sees only what the regex locations leave.
            rank, shape = (1 if is_firm else 3 if is_branch else 2, -len(prefix), False), _within(prefix, shape)
        else:
            rank = (1 if is_firm else 4, -len(prefix), True)
            shape = PathShape(PathKind.FIRM_PREFIX if is_firm else PathKind.PREFIX, shape.text or "/")
        ranked.append((rank, draft, shape))
    return [(draft, shape) for _rank, draft, shape in sorted(ranked, key=lambda one: one[0])]


def _keep_order(paths: list[_Path], rivals: dict[_Path, list[_Path]]) -> None:
    """Spell prefixes so that a service which ranks paths by kind lets them win in this order."""
    place = {path: index for index, path in enumerate(paths)}
    for path in (path for path in paths if path.shape.kind in _PREFIXES):
        # Each rival is spelt already if it is a longer prefix, since that comes first.
        later = (one.shape for one in rivals[path] if place.get(one, -1) > place[path])
        if any(one.kind in (PathKind.REGEX, PathKind.FIRM_PREFIX) and may_overlap(one, path.shape) for one in later):
            path.shape = path.shape._replace(kind=PathKind.FIRM_PREFIX)
    for path in reversed(paths):
        later = (one.shape for one in rivals[path] if place.get(one, -1) > place[path])
        if path.shape.kind is PathKind.PREFIX and any(one.kind is PathKind.FIRM_PREFIX for one in later):
            path.shape = path.shape._replace(kind=PathKind.FIRM_PREFIX)
    for path in (path for path in paths if path.shape.kind is PathKind.FIRM_PREFIX):
        earlier = (one.shape for one in rivals[path] if place.get(one, len(paths)) < place[path])
        if any(one.kind is PathKind.REGEX and may_overlap(one, path.shape) for one in earlier):
            path.shape = PathShape(PathKind.REGEX, f"^{_escaped(path.shape.text)}")


def _prefix_of(location: Location) -> str:
    """Return a location's own prefix, or that of the nearest prefix location around it."""
    return next((one.shape.text for one in location.outwards()[:-1] if one.shape.kind is not PathKind.REGEX), "")


def _escaped(text: str) -> str:
    return "".join(char if literal_of(char) else f"\\{char}" for char in text)


def _within(prefix: str, regex: PathShape) -> PathShape:
    """Confine a nested regex to its parent's prefix, since it sees only the paths under that."""
    if prefix in ("", "/") or regex.text.startswith("^"):
        return regex
    inner = f"({regex.text})" if "|" in pattern(regex.text).tokens else regex.text
    return regex._replace(text=f"^{_escaped(prefix)}.*{inner}")


def _halves(regex: str) -> list[str]:
    """Return two regexes that each have half of the longest list of alternatives, or none if there is no list."""
    tokens = ["(", *pattern(regex).tokens, ")"]
    groups: list[list[int]] = []
    lists = []
    for index, token in enumerate(tokens):
        if token == "(":
            groups.append([index + 2 * (tokens[index + 1 : index + 3] == ["?", ":"])])
        elif token == "|" and groups:
            groups[-1].append(index)
        elif token == ")" and groups:
            marks = [*groups.pop(), index]
            # Only an outermost group that is matched once can be divided.
            is_plain = tokens[marks[0] + 1] != "?" and tokens[index + 1 : index + 2] not in (["*"], ["+"], ["{"])
            if len(marks) > 2 and len(groups) <= 1 and is_plain:
                lists.append(marks)
    if not lists or not regex.isascii():
        return []
    marks = max(lists, key=lambda marks: marks[-1] - marks[0])
    start, middle, end = marks[0], marks[len(marks) // 2], marks[-1]
    return [
        "".join(half[1:-1]) for half in (tokens[:middle] + tokens[end:], tokens[: start + 1] + tokens[middle + 1 :])
    ]
