# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the import says of each part of a configuration."""

from __future__ import annotations

from dataclasses import dataclass, field

from ....module_utils._model.rules import Settings
from ..conversion.draft import SAME, VERDICTS, key_of
from .directives import Directive
from .locations import Location
from .servers import Server


@dataclass(eq=False, kw_only=True)
class Judged:
    """A verdict that can only get worse, with its reasons."""

    verdict: str = SAME
    reasons: list[str] = field(default_factory=list)

    def say(self, verdict: str, reason: str) -> None:
        self.verdict = max(self.verdict, verdict, key=VERDICTS.index)
        if reason not in self.reasons:
            self.reasons.append(reason)

    def hear(self, other: Judged) -> None:
        for reason in other.reasons:
            self.say(other.verdict, reason)

    def finding_at(self, directive: Directive, **subject: object) -> Settings:
        reason = " ".join(self.reasons) or "It carries over as it is."
        return subject | {"verdict": self.verdict, "reason": reason, "file": directive.file, "line": directive.line}


@dataclass(eq=False)
class LocationDraft(Judged):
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
        found = self.finding_at(self.location.directive, port=port, domain=domain, url=self.location.url)
        return found | {"becomes": [key_of(entry).view() for entry in self.keys]}
