# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and writes CLB's listeners and their certificates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator

from ..._apply.schedules.base import ListenerApi
from ..._apply.steps import Call
from ..._http.client import Client
from ..._http.errors import CloudError
from ..._model.certificates import Certificate, Tls
from ..._model.listeners import Balancer, Listener
from ..._model.rules import Settings
from ..replies import Wire, items
from ..tencent.adapter import Field, encode
from ..tencent.certificate_store import CertificateStore, has_chain_of, matches_metadata
from .wire import certificate_objects, decode_tls, encode_tls, id_params, redirect_target

_NAME, _SNI = Field("name", "ListenerName", encode=str), Field("sni", "SniSwitch")
# These may share a port with a listener on TCP.
_ON_UDP = ("UDP", "QUIC")
_FLAGS = {"SnatEnable": "SNAT", "H2cSwitch": "h2c"}


def _unmodelled(wire: Wire) -> list[str]:
    """Name what no setting stands for. No update sends these, since ModifyListener keeps the plain fields it omits."""
    carried = {
        "keep-alive": wire.get("KeepaliveEnable"),
        "compression mode": wire.get("DataCompressMode") not in (None, "", "transparent"),
        **{name: flag in items(wire, "AttrFlags") for flag, name in _FLAGS.items()},
    }
    return [name for name, present in carried.items() if present]


class ClbListenerApi(ListenerApi):
    """Reads and writes listeners. It binds with CLB's own actions, since the store's reach the whole account."""

    def __init__(self, client: Client, store: CertificateStore) -> None:
        super().__init__()
        self._client = client
        self._store = store
        self._store_is_unreachable = False
        # The balancer's listeners, from the read that is under way.
        self._listeners: list[Wire] = []
        # By listener id: what it had bound when this run turned SNI on. The service may not show that afterwards.
        self._before_sni: dict[str, Wire] = {}

    def read_listeners(self, balancer: Balancer) -> list[Wire]:
        """Read all of a balancer's listeners, of layer 4 too, with their rules."""
        self._listeners = items(self._client.read("DescribeListeners", {"LoadBalancerId": balancer.id}), "Listeners")
        return self._listeners

    def describe(self, listener: Listener) -> None:
        listener.other_ports = {
            port: other["Protocol"].lower()
            for other in self._listeners
            if other["ListenerId"] != listener.ref.id and other["Protocol"].upper() not in _ON_UDP
            for port in range(int(other["Port"]), max(int(other["Port"]), int(other.get("EndPort") or 0)) + 1)
        }
        if listener.exists:
            listener.settings = {"name": listener.wire.get("ListenerName") or "", "sni": listener.facts["sni"]}
            listener.unmodelled = _unmodelled(listener.wire)
            mutual = [one for one in certificate_objects(listener.wire).values() if decode_tls(one).client_ca]
            if any(one.get("SSLVerifyClient") == "OPTIONAL" for one in mutual):
                listener.unexported = ["admission of clients without a certificate"]
            listener.redirected_from = sorted(
                f"{rule['Domain']} {rule['Url']} on port {source['Port']}"
                for source, rule in self._redirects(listener)
                if source["ListenerId"] != listener.ref.id
            )

    def _redirects(self, listener: Listener) -> Iterator[tuple[Wire, Wire]]:
        """Yield each rule that redirects from or to a listener, paired with its own listener."""
        for source in self._listeners:
            for rule in filter(redirect_target, items(source, "Rules")):
                if listener.ref.id in (source["ListenerId"], rule["RewriteTarget"]["TargetListenerId"]):
                    yield source, rule

    def look_up_certificates(self, listener: Listener, per_domain: bool) -> None:
        """Look up certificates in the store. A job that names only bound ids goes on if the store cannot be reached."""
        bound = {one for tls in listener.tls.values() for one in (*tls.ids, tls.client_ca)}
        is_needed = any(not one.id or one.id not in bound for one in listener.ref.wanted.certificates)
        if self._store_is_unreachable and not is_needed:
            return
        # A job on the listener itself may create it with SNI, or turn that on.
        may_get_sni = listener.ref.wanted.listener and listener.ref.protocol == "https"
        pauses = self._store.client.pauses
        try:
            super().look_up_certificates(listener, per_domain or may_get_sni)
        except CloudError:
            if is_needed:
                raise
            self._store_is_unreachable = True
        # The rules were read before these pauses too.
        self._client.pauses += self._store.client.pauses - pauses

    def stored_certificate(self, certificate_id: str) -> Certificate | None:
        return self._store.get(certificate_id)

    def find(self, certificate: Certificate, listener: Listener) -> str:
        bound_ids = dict.fromkeys(one for tls in listener.tls.values() for one in (*tls.ids, tls.client_ca) if one)
        bound = [one for one in map(self.certificate, bound_ids) if one]
        if certificate.is_ca:
            # The vendor does not say whether its check covers CAs. Looks are enough to leave a binding alone.
            alike = (one.id for one in bound if matches_metadata(one, certificate))
            return self._store.id_of(certificate) or next(alike, "")
        if same := [one.id for one in bound if has_chain_of(one, certificate)]:
            return same[0]
        # One whose name has no digest may have any chain. It stays, unless the job is there to make sure.
        if not (listener.ref.wanted.exact_chains and certificate.key) or certificate.is_bare:
            alike_ids = [one.id for one in bound if not one.fingerprint and matches_metadata(one, certificate)]
            if alike_ids and (found := self._store.id_of(certificate)) != "":
                return found if found in alike_ids else alike_ids[0]
        return self._store.id_of_chain(certificate)

    def certificates_for(self, domains: Collection[str]) -> list[Certificate]:
        return self._store.usable

    def upload(self, certificate: Certificate) -> Call:
        return self._store.upload(certificate)

    def create(self, listener: Listener, settings: Settings, tls: Tls | None) -> Call:
        ref = listener.ref
        params: Wire = {"LoadBalancerId": ref.balancer.id, "Ports": [ref.port], "Protocol": ref.protocol.upper()}
        if "name" in settings:
            params["ListenerNames"] = [settings["name"]]
        if ref.protocol == "https":
            params["SniSwitch"] = int(settings.get("sni", False))
        return Call("CreateListener", params | (encode_tls(tls, {}) if tls else {}))

    def modify(self, listener: Listener, settings: Settings) -> Call:
        if settings.get("sni"):
            self._before_sni[listener.ref.id] = certificate_objects(listener.wire).get("", {})
        return Call("ModifyListener", id_params(listener) | encode((_NAME, _SNI), settings))

    def bind(self, listener: Listener, domain: str, tls: Tls) -> list[Call]:
        params = id_params(listener) | self.tls_params(listener, domain, tls)
        if not domain:
            return [Call("ModifyListener", params)]
        spelling = next(rule.wire.domain for key, rule in listener.rules.items() if key.domain == domain)
        return [Call("ModifyDomainAttributes", params | {"Domain": spelling})]

    def tls_params(self, listener: Listener, domain: str, tls: Tls) -> Wire:
        """Encode a binding. A domain with none yet verifies clients as the listener did, or as its other domains do."""
        bound = certificate_objects(listener.wire or {})
        former = bound.get(domain) or self._before_sni.get(listener.ref.id)
        if not former:
            mutual = {one.get("SSLVerifyClient"): one for one in bound.values() if decode_tls(one).client_ca}
            former = next(iter(mutual.values())) if len(mutual) == 1 else {}
        return encode_tls(tls, former)

    def unlink(self, listener: Listener) -> list[Call]:
        # One call takes the links between one pair of listeners.
        by_pair = defaultdict(list)
        for source, rule in self._redirects(listener):
            link = {"SourceLocationId": rule["LocationId"], "TargetLocationId": redirect_target(rule)}
            by_pair[source["ListenerId"], rule["RewriteTarget"]["TargetListenerId"]].append(link)
        balancer = {"LoadBalancerId": listener.ref.balancer.id}
        return [
            Call(
                "DeleteRewrite", balancer | {"SourceListenerId": source, "TargetListenerId": to, "RewriteInfos": links}
            )
            for (source, to), links in sorted(by_pair.items())
        ]

    def delete(self, listener: Listener) -> list[Call]:
        return [Call("DeleteListener", id_params(listener))]
