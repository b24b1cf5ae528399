# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Converts a listener itself for another provider: its settings, its certificates and its mutual TLS."""

from __future__ import annotations

from typing import Any

from ....module_utils._model.certificates import Certificate
from ....module_utils._model.dialect import Dialect
from ....module_utils._model.problems import listing
from ....module_utils._model.rules import Settings
from ....module_utils._plan.diff import value_text
from ....module_utils._plan.export import ListenerExport
from ..._convert.drafts import CHANGED, IMPOSSIBLE, SAME, Assessment, has_listener_setting

# These are converted with the certificates and with the rules.
_NOT_COPIED = ("sni", "redirect_port")


class ListenerDraft(Assessment):
    """A source listener, the mapping that declares it on the target, and the verdict so far."""

    def __init__(self, live: ListenerExport, source: Dialect, target: Dialect) -> None:
        super().__init__()
        self.live, self.source, self.target = live, source, target
        self.port, self.config = live.ref.port, live.mapping or {}
        # An id means nothing to the target, where the given certificates take their place.
        self.rules = [{name: value for name, value in rule.items() if name != "certificate_id"} for rule in live.rules]
        self.mapping: Settings = {"port": self.port, "protocol": live.ref.protocol}

    def finding(self) -> Settings:
        return {"kind": "listener", "port": self.port, **self.verdict_view()}

    def take_settings(self) -> None:
        """Copy the settings that the target accepts, and report those that are dropped."""
        settings = {one.name: one for one in self.target.listener_settings}
        config = self.config
        for own in self.source.listener_settings:
            name, value, theirs = own.name, config.get(own.name), settings.get(own.name)
            if value is None or name in _NOT_COPIED or (own.needs and not config.get(own.needs)):
                continue
            if theirs and theirs.kind.accepts(value) and not (theirs.grammar and theirs.grammar(value)):
                self.mapping[name] = value
            elif value and not own.is_neutral(value):
                why = "does not accept it" if theirs else "has no such setting of a listener"
                advice = " Set it on the rules." if not theirs and name in self.target.setting else ""
                self.note(CHANGED, f"{name}: {value_text(value)} is dropped, since {self.target.title} {why}.{advice}")

    def take_certificates(self, entries: list[Settings], certificates: tuple[Certificate, ...]) -> None:
        """Declare the given entries, and report domains that they do not cover. 'certificates' are what they hold."""
        if has_listener_setting(self.target, "sni") and len({frozenset(one.names) for one in certificates}) > 1:
            self.mapping["sni"] = True
            self.note(SAME, "sni: true is stated, since its certificates are for different names.")
        self.mapping["certificates"] = entries
        domains = dict.fromkeys(rule.get("domain") or "" for rule in self.rules)
        served = [domain for domain in domains if any(one.covers(domain) for one in self.live.certificates)]
        lost = [domain for domain in served if not any(one.covers(domain) for one in certificates)]
        # Of one that is given by id, only the target knows the names.
        if lost and all(one.names for one in certificates):
            self.note(CHANGED, f"The given certificates do not cover {listing(lost)}, as the source's do.")

    def take_client_ca(self, given: Any) -> None:
        """Declare the client CA, given as an entry, False or None. Mutual TLS ends only where that is asked for."""
        demanded, variable = bool(self.live.client_cas), "forward_rules_target_client_ca"
        if given and self.target.has_mutual_tls:
            self.mapping["client_ca"] = given
            if self.config.get("client_ca"):
                self.note(SAME, "Its mutual TLS goes on, with the given client CA.")
            else:
                self.note(
                    CHANGED, "All its domains will demand a certificate from the given client CA, as not all do now."
                )
        elif demanded and given is False:
            self.note(CHANGED, f"Its mutual TLS ends, as {variable} asks: any client can connect.")
        elif demanded and self.target.has_mutual_tls:
            self.note(
                IMPOSSIBLE, f"It has mutual TLS. Set {variable} to its CA's file, or to false to let any client in."
            )
        elif demanded:
            way_out = f"To let any client in, set {variable} to false."
            self.note(IMPOSSIBLE, f"It has mutual TLS, and {self.target.title} has none. {way_out}")
