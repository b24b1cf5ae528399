# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Flattens a port's nested locations into the target's rules, strongest first. The proof checks the result."""

from __future__ import annotations

from ...module_utils._model.dialect import Dialect, HostKind, HostShape, PathKind, PathShape, Shape
from ...module_utils._model.rules import Key, Settings
from ...module_utils._model.settings import BadValueError
from ...module_utils._routing.patterns import literal_of, pattern
from ...module_utils._routing.router import ANY_OTHER_HOST, EVERY_PATH
from .._convert.drafts import CHANGED, IMPOSSIBLE, SAME, key_of, validate
from .actions import LocationDraft, closed_action
from .servers import Location, Port, Server


class FlatRules:
    """The rules of one port, each with the draft that it stands for."""

    def __init__(self, port: Port, drafts: list[LocationDraft], target: Dialect, pools: Settings) -> None:
        self.target, self.pools = target, pools
        self.owners: dict[Key, LocationDraft] = {}
        self._keys: list[Settings] = []
        by_server: dict[Server, list[LocationDraft]] = {server: [] for server in port.servers}
        for draft in drafts:
            if draft.action is not None:
                by_server[draft.server].append(draft)
        paths = {server: _in_order(server, own) for server, own in by_server.items()}
        # Last, since where only order decides, it would take the hosts of every regex.
        for host in sorted(port.by_host, key=lambda host: host.kind is HostKind.DEFAULT):
            server = port.by_host[host]
            if host != ANY_OTHER_HOST or not self._make_default(server):
                for draft, path in paths[server]:
                    self._add(draft, Shape(host, path))
        has_default = any(key.get("default_domain") for key in self._keys)
        # Otherwise the service would make the first domain the default.
        self.adds_default = "default_domain" in target.setting and bool(self._keys) and not has_default

    def entries(self) -> list[Settings]:
        entries = [key | (self.owners[key_of(key)].action or {}) for key in self._keys]
        if self.adds_default:
            nameless = self.target.entry_for_shape(Shape(ANY_OTHER_HOST, EVERY_PATH), False)
            entries.append(nameless | closed_action(self.target))
        return entries

    def _make_default(self, server: Server) -> bool:
        """Make a server's first domain the default, so that its rules need no copies. Returns whether it could."""
        own = [key for key in self._keys if self.owners[key_of(key)].server is server]
        if "default_domain" not in self.target.setting or not own:
            return False
        for key in own:
            if key["domain"] == own[0]["domain"]:
                key["default_domain"] = True
        return True

    def _add(self, draft: LocationDraft, shape: Shape) -> None:
        try:
            key = self.target.entry_for_shape(shape, False)
        except BadValueError as bad:
            draft.note(IMPOSSIBLE, f"{self.target.title} {bad}")
            return
        if faults := self._faults(key, draft, shape):
            draft.note(IMPOSSIBLE, f"{self.target.title} refuses {' '.join(faults)}")
            return
        key |= {name: part for name, part in self.target.key(key["domain"], key["url"]).view().items() if part}
        if (winner := self.owners.setdefault(key_of(key), draft)) is not draft:
            draft.note(CHANGED, f"It is left out, since it becomes the same rule as {winner.location}.")
            return
        # Two of a server's hosts may be one domain on the target, as a.com and a.com. are.
        if key_of(key) not in map(key_of, draft.keys):
            self._keys.append(key)
            draft.keys.append(key)
        if shape.host == ANY_OTHER_HOST:
            draft.note(SAME, "Its server is the default, so it also takes the hosts that match no domain.")

    def _faults(self, key: Settings, draft: LocationDraft, shape: Shape) -> list[str]:
        """List what the target's own validator has against a rule."""
        action = draft.action or {}
        pools = {action["pool"]: self.pools[action["pool"]]} if "pool" in action else {}
        rule, errors = validate(self.target, key | action, pools)
        if rule and not _is_read_as(self.target.shape(rule).host, shape.host):
            return [f"to read {key['domain']} as nginx does."]
        return [f"its {error.field}: {error.message}" for error in errors]


def _is_read_as(written: HostShape, wanted: HostShape) -> bool:
    return wanted.kind is HostKind.DEFAULT or (written.sure and written.kind is wanted.kind)


def _in_order(server: Server, drafts: list[LocationDraft]) -> list[tuple[LocationDraft, PathShape]]:
    """Sort drafts strongest first, each with its flat path. They come inner first, and then as written."""
    firm = tuple(one.shape.text for one in server.root.walk() if one.shape.kind is PathKind.FIRM_PREFIX)
    ranked = []
    for draft in drafts:
        shape, prefix = draft.location.shape, _prefix_of(draft.location)
        # nginx lets a longer prefix beat a ^~, and the services do only if that is a ^~ too.
        is_firm = draft.location.parent is not None and prefix.startswith(firm)
        if shape.kind is PathKind.EXACT:
            rank = (0, 0, False)
        elif shape.kind is PathKind.REGEX:
            rank, shape = (1 if is_firm else 2, -len(prefix), False), _within(prefix, shape)
        else:
            rank = (1 if is_firm else 3, -len(prefix), True)
            shape = PathShape(PathKind.FIRM_PREFIX if is_firm else PathKind.PREFIX, shape.text or "/")
        ranked.append((rank, draft, shape))
    return [(draft, shape) for _rank, draft, shape in sorted(ranked, key=lambda one: one[0])]


def _prefix_of(location: Location) -> str:
    """Return a location's own prefix, or that of the nearest prefix location around it."""
    return next((one.shape.text for one in location.outwards()[:-1] if one.shape.kind is not PathKind.REGEX), "")


def _within(prefix: str, regex: PathShape) -> PathShape:
    """Confine a nested regex to its parent's prefix, since it sees only the paths under that."""
    if prefix in ("", "/") or regex.text.startswith("^"):
        return regex
    escaped = "".join(char if literal_of(char) else f"\\{char}" for char in prefix)
    inner = f"({regex.text})" if "|" in pattern(regex.text).tokens else regex.text
    return regex._replace(text=f"^{escaped}.*{inner}")
