# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Converts a live load balancer for another provider: each listener's settings, certificates and rules."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from ...module_utils._config.listeners import read_listener
from ...module_utils._config.values import Boolean, is_false
from ...module_utils._model.certificates import Certificate
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.problems import Findings, Place, Problem, RefusalError, listing, refusal, shown
from ...module_utils._model.rules import Key, Settings
from ...module_utils._plan.diff import value_text
from ...module_utils._plan.export import ListenerExport
from .._registry import dialect_named
from .convert import convert
from .drafts import CHANGED, IMPOSSIBLE, SAME, Assessment, has_listener_setting
from .settings import by_port, is_by_port

# These are converted with the certificates and with the rules.
_NOT_COPIED = ("sni", "redirect_port")


class ListenerDraft(Assessment):
    """A source listener, the mapping that declares it on the target, and the verdict so far."""

    def __init__(self, live: ListenerExport, source: Dialect, target: Dialect) -> None:
        super().__init__()
        self.live, self.source, self.target = live, source, target
        self.port, self.config = live.ref.port, live.mapping or {}
        # An id means nothing to the target, where the given certificates take their place.
        by_id = ("certificate_id", "client_ca")
        self.rules = [{name: value for name, value in rule.items() if name not in by_id} for rule in live.rules]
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
        if self.live.left_out:
            self.note(CHANGED, f"It loses what no file can say: its {', '.join(self.live.left_out)}.")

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


def mark_other_servers(conversion: Settings, listeners: list[ListenerExport]) -> Settings:
    """Change the verdict on each rule of a conversion that leaves its target group or function behind."""
    servers = {listener.ref.port: listener.other_servers for listener in listeners}
    findings = []
    for finding in conversion["findings"]:
        # The findings on a sole listener have no port.
        server = servers[finding.get("port") or listeners[0].ref.port].get(Key.of(finding))
        if server and finding["verdict"] != IMPOSSIBLE:
            loss = f"Its {server} stays behind, so nothing serves it. Give it backends before you send it requests."
            reason = loss if finding["verdict"] == SAME else f"{finding['reason']} {loss}"
            finding = finding | {"verdict": CHANGED, "reason": reason}
        findings.append(finding)
    return conversion | {"findings": findings}


def mark_mutual_tls(conversion: Settings, listener: ListenerExport, client_ca: Any) -> Settings:
    """Find a sole listener's rules impossible if it has mutual TLS, since rules alone would let any client in."""
    if not listener.client_cas:
        return conversion
    if is_false(client_ca):
        return conversion
    reason = (
        "Its listener has mutual TLS, which rules alone do not carry. "
        "Migrate the whole load balancer into a folder, with forward_rules_target_client_ca. "
        "To move the rules alone, set that to false."
    )
    verdict = {"verdict": IMPOSSIBLE, "reason": reason, "becomes": []}
    return conversion | {"rules": [], "findings": [finding | verdict for finding in conversion["findings"]]}


_PREFIX = "forward_rules_target_"


class TargetOptions(NamedTuple):
    """The role's variables for the target. The last three are for every listener, or a mapping by port."""

    backends: Any
    max_rules: Any
    default_domain: Any
    certificates: Any
    client_ca: Any


def convert_balancer(
    listeners: list[ListenerExport], source: str, target: str, given: TargetOptions, folder: str
) -> Settings:
    """Convert each listener. The result has 'listeners' for convert's 'rules'."""
    if not listeners:
        raise refusal("load_balancer", "has no HTTP or HTTPS listener to migrate. Name another.")
    dialects = dialect_named(source, "source"), dialect_named(target, "target")
    drafts = {one.ref.port: ListenerDraft(one, *dialects) for one in listeners}
    for draft in drafts.values():
        draft.take_settings()
        _redirect_as_whole(draft)
    _give_tls([draft for draft in drafts.values() if draft.live.ref.protocol == "https"], given, folder)
    converted = _convert_rules(list(drafts.values()), given)
    for draft in drafts.values():
        _redirect_by_rules(draft, converted)

    findings, moved = [], []
    for port, draft in sorted(drafts.items()):
        findings += [draft.finding(), *(finding | {"port": port} for finding in converted[port]["findings"])]
        if draft.verdict != IMPOSSIBLE:
            moved.append({"listener": draft.mapping, "rules": converted[port]["rules"]})
    notes = dict.fromkeys(note for one in converted.values() for note in one["notes"])
    undecided = sorted(port for port, one in converted.items() if one["needs_default_domain"])
    return {
        "source": source,
        "target": target,
        "listeners": moved,
        "findings": findings,
        "notes": [*notes, "Only HTTP and HTTPS listeners are moved."],
        "needs_default_domain": bool(undecided),
        "ports_without_default_domain": undecided,
    }


def _give_tls(drafts: list[ListenerDraft], given: TargetOptions, folder: str) -> None:
    ports = [draft.port for draft in drafts]
    certificates = by_port(_PREFIX + "certificates", given.certificates, ports)
    client_cas = by_port(_PREFIX + "client_ca", given.client_ca, ports)
    if bare := [port for port, entries in certificates.items() if not entries]:
        way_out = (
            "No certificate is copied from the source: give [{cert_file: ..., key_file: ...}], for all or by port."
        )
        raise refusal(_PREFIX + "certificates", f"has none for the HTTPS listener on port {listing(bare)}. {way_out}")
    for draft in drafts:
        entries, client_ca = certificates[draft.port], client_cas[draft.port]
        if client_ca is not None and Boolean().accepts(client_ca):
            client_ca = Boolean().parse(client_ca)
        # One CA for all is for those that demand one now.
        if not draft.live.client_cas and not is_by_port(given.client_ca):
            client_ca = None
        usable_ca = client_ca if draft.target.has_mutual_tls else None
        findings = Findings()
        tls = {"port": draft.port, "certificates": entries, "client_ca": usable_ca}
        declared = read_listener(draft.target, tls, Place(), findings)
        if declared is None:
            raise RefusalError(
                *(Problem(f"port {draft.port}", _PREFIX + one.field, one.message) for one in findings.errors)
            )
        draft.take_certificates([_for_file(entry, folder) for entry in entries], declared.certificates or ())
        draft.take_client_ca(_for_file(client_ca, folder) if usable_ca else client_ca)


def _for_file(entry: Settings, folder: str) -> Settings:
    """Rewrite an entry for a file in the folder. Links are not followed, since a renewal turns them to new files."""
    if entry.keys() & {"cert", "key"}:
        message = (
            "and the client CA are written to rules files, so they cannot be text. Give cert_file and key_file, or id."
        )
        raise refusal(_PREFIX + "certificates", message)
    written = {name: str(value) for name, value in entry.items() if value is not None}
    for name in written.keys() - {"id"}:
        if not os.path.isabs(os.path.expanduser(os.path.expandvars(written[name]))):
            written[name] = os.path.relpath(written[name], folder)
    return written


def _convert_rules(drafts: list[ListenerDraft], given: TargetOptions) -> dict[int, Settings]:
    """Convert the rules of each port. One default domain for all counts on the listeners that have it."""
    domains = by_port(_PREFIX + "default_domain", given.default_domain, [draft.port for draft in drafts])
    converted, refusals = {}, []
    for draft in drafts:
        arguments = draft.rules, draft.source.name, draft.target.name, given.backends, given.max_rules
        try:
            converted[draft.port] = convert(*arguments, domains[draft.port])
        except RefusalError as refused:
            refusals.append(refused)
            is_of_domain = [problem.field for problem in refused.problems] == ["default_domain"]
            if not is_of_domain or is_by_port(given.default_domain):
                raise RefusalError(*(one._replace(where=f"port {draft.port}") for one in refused.problems)) from None
            converted[draft.port] = convert(*arguments)
    if len(refusals) == len(drafts):
        raise refusals[0]
    return converted


def _redirect_as_whole(draft: ListenerDraft) -> None:
    """Make the listener itself redirect if all its rules redirect to the same domains and urls on one port."""
    if not has_listener_setting(draft.target, "redirect_port") or draft.live.ref.protocol != "http":
        return
    ports = set()
    for rule in draft.rules:
        link = rule.get("redirect") or {}
        keeps_key = all(link.get(part, rule[part]) == rule[part] for part in ("domain", "url"))
        ports.add(link.get("listener") if keeps_key and link.get("keep_path", True) else None)
    if len(ports) == 1 and (port := ports.pop()):
        draft.mapping["redirect_port"], draft.rules = int(port), []
        draft.note(
            CHANGED,
            f"Its rules all redirect to port {port}, so it now redirects every request there, and has no rules.",
        )


def _redirect_by_rules(draft: ListenerDraft, converted: dict[int, Settings]) -> None:
    """Replace a listener's own redirect by a redirect for each rule of its destination."""
    port = draft.config.get("redirect_port")
    if not port:
        return
    if not draft.target.rules_redirect or port not in converted:
        way_out = "Declare it yourself, with backends that redirect."
        draft.note(
            IMPOSSIBLE, f"It redirects to port {shown(port)}, which cannot be done on {draft.target.title}. {way_out}"
        )
        return
    rules = [_redirect_to(rule, port) for rule in converted[port]["rules"]]
    converted[draft.port] |= {"rules": rules, "findings": [], "needs_default_domain": False}
    draft.note(
        CHANGED, f"It gets a redirect for each rule on port {port}. Its own rules, which got no requests, are left out."
    )


def _redirect_to(rule: Settings, port: int) -> Settings:
    """Return a redirect to a rule. One with no backends stays as it is, since it may hold the default domain."""
    if not rule.get("backends"):
        return rule
    kept = {name: rule[name] for name in ("domain", "url", "default_domain") if name in rule}
    return kept | {"redirect": {"listener": port}}
