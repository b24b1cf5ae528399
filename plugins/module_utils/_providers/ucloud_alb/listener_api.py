# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and writes UCloud's listeners and certificates. The private keys in the store's replies go no further."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import datetime, timezone

from ..._apply.schedules.base import ListenerApi
from ..._apply.steps import Call
from ..._config.pem import describe_stored
from ..._http.client import Client
from ..._http.errors import CloudError, ErrorKind
from ..._model.certificates import Certificate, Tls
from ..._model.listeners import Balancer, Listener
from ..._model.rules import Settings
from ..replies import Wire, read_pages
from .dialect import DEFAULT_RULE, UCLOUD_ALB
from .settings import DEFAULT_FACTS
from .wire import (
    FORWARD,
    chunked_calls,
    decode_listener_settings,
    decode_redirect_port,
    decode_ref,
    decode_tls,
    decode_unmodelled,
    encode_listener_settings,
    forward_targets,
    listener_params,
)

_PEM_END = "-----END CERTIFICATE-----\n"


def read_store(client: Client, certificate_id: str = "") -> list[tuple[str, Certificate]]:
    """Read the name and facts of each certificate, or of the one with this id. Private keys are dropped."""
    params = {"SSLId": certificate_id} if certificate_id else {}
    found = read_pages(client, "DescribeSSLV2", params, "DataSet", "SSLId")
    return [(str(item.get("SSLName")), _decode_certificate(item)) for item in found]


def upload_call(certificate: Certificate) -> Call:
    leaf, end, issuers = certificate.chain.partition(_PEM_END)
    # CaCert is the chain of issuers, and has nothing to do with clients.
    content = {"UserCert": leaf + end, "CaCert": issuers, "PrivateKey": certificate.key}
    return Call("CreateSSL", {"SSLName": upload_name(certificate), "SSLType": "Pem", **content}, repeatable=False)


def upload_name(certificate: Certificate) -> str:
    """Name an upload after its domain and fingerprint. The name is plain and short, as no grammar is published."""
    words = re.findall("[a-z0-9]+", certificate.names[0] if certificate.names else "")
    return f"{'-'.join(words)[:40] or 'certificate'}-{certificate.fingerprint[:16]}"


def _decode_certificate(item: Wire) -> Certificate:
    described = describe_stored(item["SSLId"], str(item.get("SSLContent") or ""))
    if described.fingerprint:
        return described
    # The content is missing or cannot be read. What separates the names is not documented.
    names = re.findall(r"[\w*.-]+", str(item.get("DNSNames") or item.get("Domains") or "").lower())
    starts, expires = (_parse_timestamp(item.get(name)) for name in ("NotBefore", "NotAfter"))
    return replace(described, names=tuple(dict.fromkeys(names)), starts=starts, expires=expires)


def _parse_timestamp(seconds: int | None) -> datetime | None:
    return datetime.fromtimestamp(int(seconds), timezone.utc) if seconds else None


def _unexported(listener: Listener) -> list[str]:
    """Name what a listener would lack if it were created from its export."""
    default = listener.rules.get(DEFAULT_RULE)
    used = {address for rule in listener.every_rule() for address in rule.backends}
    lacks = {
        "weights in the default rule": default and any(one.weight != 1 for one in default.backends.values()),
        "targets that no rule uses": listener.targets.keys() - used,
        "unused sticky_cookie": listener.settings["sticky_cookie"] and not listener.settings["sticky_sessions"],
    }
    return [name for name, present in lacks.items() if present]


class UcloudListenerApi(ListenerApi):
    """Reads and writes listeners. One action describes them all with their targets, so the adapter shares the read."""

    def __init__(self, client: Client) -> None:
        super().__init__()
        self._client = client
        # By balancer: what 'read_all' last gave.
        self._described: dict[str, dict[str, Wire]] = {}

    def read_all(self, balancer: Balancer) -> dict[str, Wire]:
        """Read a balancer's listeners, by id."""
        params = {"LoadBalancerId": balancer.id}
        found = read_pages(self._client, "DescribeListeners", params, "Listeners", "ListenerId")
        self._described[balancer.id] = {item["ListenerId"]: item for item in found}
        return self._described[balancer.id]

    def describe(self, listener: Listener) -> None:
        ref = listener.ref
        described = self._described[ref.balancer.id]
        refs = sorted((decode_ref(ref.balancer, wire) for wire in described.values()), key=lambda r: r.port)
        others = [other for other in refs if other.port != ref.port]
        listener.other_ports = {other.port: other.protocol for other in others}
        if not listener.exists:
            listener.facts |= {**DEFAULT_FACTS, **UCLOUD_ALB.new_listener_settings}
            return
        listener.settings = decode_listener_settings(described[ref.id])
        listener.unmodelled = decode_unmodelled(described[ref.id])
        listener.unexported = _unexported(listener)
        tls = decode_tls(described[ref.id])
        listener.tls = {"": tls} if tls.ids else {}
        listener.redirected_from = [
            f"port {other.port}" for other in others if decode_redirect_port(described[other.id]) == ref.port
        ]

    def stored_certificate(self, certificate_id: str) -> Certificate | None:
        try:
            stored = read_store(self._client, certificate_id)
        except CloudError as error:
            if error.kind is not ErrorKind.REFUSED:
                raise
            # The code for an unknown id is not published, so the whole list says whether that was the cause.
            stored = read_store(self._client)
        return next((one for _name, one in stored if one.id == certificate_id), None)

    def find(self, certificate: Certificate, listener: Listener) -> str:
        bound = listener.tls.get("", Tls()).ids
        for known in filter(None, map(listener.certificates.get, bound)):
            if known.fingerprint == certificate.fingerprint:
                return known.id
        # Where the store gives no content or only the leaf, the name of an earlier upload tells.
        same = [
            one.id
            for name, one in read_store(self._client)
            if one.fingerprint == certificate.fingerprint
            or ((not one.fingerprint or one.is_bare) and name == upload_name(certificate))
        ]
        return min(same, key=lambda one: (one not in bound, one), default="")

    def upload(self, certificate: Certificate) -> Call:
        return upload_call(certificate)

    def create(self, listener: Listener, settings: Settings, tls: Tls | None) -> Call:
        ref = listener.ref
        params = {
            "LoadBalancerId": ref.balancer.id,
            "ListenerPort": ref.port,
            "ListenerProtocol": ref.protocol.upper(),
            "Certificates": list(tls.ids[:1]) if tls else None,
        }
        return Call("CreateListener", params | encode_listener_settings(settings, ref.protocol, {}), repeatable=False)

    def modify(self, listener: Listener, settings: Settings) -> Call:
        ref = listener.ref
        params = encode_listener_settings(settings, ref.protocol, self._described[ref.balancer.id][ref.id])
        return Call("UpdateListenerAttribute", listener_params(ref) | params)

    def bind(self, listener: Listener, domain: str, tls: Tls) -> list[Call]:
        """Build the next call of a binding. Only one, since a new default certificate may unbind the extra ones.

        UpdateSSLBinding is of no use: it is not known to reach extras, and it reaches too far if an id is lost.
        """
        where = listener_params(listener.ref)
        bound = listener.tls.get("", Tls()).ids
        default, extras = bound[0] if bound else "", bound[1:]
        missing = [one for one in tls.ids[1:] if one not in bound]
        if missing and default:
            return [Call("AddSSLBinding", where | {"SSLIds": missing}, repeatable=False, occasion=default)]
        if tls.ids[0] in extras:
            # A listener can hold a certificate only once.
            return [Call("DeleteSSLBinding", where | {"SSLIds": [tls.ids[0]]})]
        if tls.ids[0] != default:
            update = self.modify(listener, {})
            return [Call(update.action, {**update.params, "Certificates": [tls.ids[0]]})]
        return [Call("DeleteSSLBinding", where | {"SSLIds": [one for one in extras if one not in tls.ids]})]

    def delete(self, listener: Listener) -> list[Call]:
        """Build the next calls that empty and delete a listener. The service may refuse to delete what is in use."""
        where = listener_params(listener.ref)
        if unknown := [rule for rule in listener.every_rule() if rule.key != DEFAULT_RULE]:
            return [Call("DeleteRule", where | {"RuleId": rule.ids["rule_id"]}) for rule in unknown]
        default = listener.rules.get(DEFAULT_RULE)
        if default and any(forward_targets(action.wire) for action in default.wire):
            emptied = {"RuleId": default.ids["rule_id"], "RuleActions": [{"Type": FORWARD}]}
            return [Call("UpdateRuleAttribute", where | emptied)]
        if targets := sorted(listener.wire.by_id):
            return chunked_calls("RemoveTargets", listener.ref, "Ids", targets)
        # Only a forced plan gets here with redirects to it, and a run stops at any that its plan did not know.
        return [Call("DeleteListener", where | {"RelatedRedirectDisabled": bool(listener.redirected_from)})]
