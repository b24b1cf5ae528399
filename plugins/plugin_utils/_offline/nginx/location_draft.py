# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Holds a location while it is converted to a rule, with its verdict."""

from __future__ import annotations

from dataclasses import dataclass, field

from ....module_utils._model.rules import Settings
from ..._convert.drafts import Assessment, key_of
from ..._nginx.servers import Server
from .locations import Location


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
