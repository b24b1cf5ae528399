# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads and writes BMLB's listeners and certificates, with the names of API 3.0."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ..._apply.schedules.base import ListenerApi
from ..._apply.steps import Call
from ..._config.pem import describe_stored
from ..._http.client import Client
from ..._http.errors import CloudError
from ..._model.certificates import Certificate, Tls
from ..._model.listeners import Balancer, Listener, ListenerRef
from ..._model.rules import Settings
from ..._store.locks import SharedNote
from ..replies import Wire, items

_CREATING, _RUNNING, _CREATE_FAILED, _DELETING = range(4)
# The values of SslMode, and the bits of ForwardProtocol.
_ONE_WAY, _MUTUAL = 1, 2
_SPDY, _HTTP2 = 1, 2
# The vendor names no code for an unknown certificate. These are the likely ones, of both APIs.
_NO_SUCH_ID = ("ResourceNotFound", "InvalidParameter", "InvalidParameterValue", "4000", "5000", "9003")
_MAX_UPLOADS_NOTED = 100


class BmlbListenerApi(ListenerApi):
    """Reads and writes listeners and certificates. A subclass makes the calls of one API."""

    def __init__(self, client: Client, subject: Callable[[Balancer], str]) -> None:
        super().__init__()
        self.client = client
        self._subject = subject
        # By id: the listeners of the balancer that was listed last.
        self._listed: dict[str, Wire] = {}
        # By fingerprint: the note that the id belongs in, and the call that uploads the certificate.
        self._notes: dict[str, SharedNote] = {}
        self._uploads: dict[str, Call] = {}

    @abstractmethod
    def _list(self, balancer: Balancer) -> list[Wire]:
        """Read the layer-7 listeners."""

    @abstractmethod
    def _certificate_detail(self, certificate_id: str) -> Wire:
        """Read a certificate. The service never sends its key."""

    @abstractmethod
    def _upload_call(self, fields: Wire) -> Call:
        """Build the call that stores a certificate."""

    @abstractmethod
    def _uploaded_id(self, reply: Wire) -> str:
        """Return the id in the reply to an upload; empty if there is none."""

    @abstractmethod
    def _create_call(self, balancer: Balancer, fields: Wire) -> Call:
        """Build the call that creates one listener."""

    @abstractmethod
    def _modify_call(self, ref: ListenerRef, fields: Wire) -> Call:
        """Build the call that writes these fields of a listener."""

    def refs(self, balancer: Balancer) -> list[ListenerRef]:
        self._listed = {item["ListenerId"]: item for item in self._list(balancer)}
        refs = []
        for listener_id, item in self._listed.items():
            port, protocol = int(item["LoadBalancerPort"]), str(item.get("Protocol")).lower()
            refs.append(ListenerRef(balancer, listener_id, item.get("ListenerName") or "", port, protocol))
        return refs

    def describe(self, listener: Listener) -> None:
        # The read that asks for this has just listed the listeners, to find this one by its port.
        ref = listener.ref
        listener.other_ports = {
            int(item["LoadBalancerPort"]): str(item.get("Protocol")).lower()
            for listener_id, item in self._listed.items()
            if listener_id != ref.id
        }
        listener.facts["billed_by_bandwidth"] = (ref.balancer.wire or {}).get("PayMode") == "bandwidth"
        if not listener.exists:
            return
        item = self._listed[ref.id]
        status = int(item.get("Status", _RUNNING))
        listener.in_flux = status in (_CREATING, _DELETING)
        listener.create_failed = status == _CREATE_FAILED
        listener.settings = {"name": ref.name, "http2": bool(self._protocol_bits(listener) & _HTTP2)}
        carried = {"SPDY": self._protocol_bits(listener) & _SPDY, "bandwidth limit": item.get("Bandwidth")}
        listener.unmodelled = [name for name, present in carried.items() if present]
        if item.get("CertId") and not listener.create_failed:
            # A CA's id may stay behind when mutual TLS ends.
            mutual = int(item.get("SslMode") or 0) == _MUTUAL
            listener.tls[""] = Tls((item["CertId"],), item["CertCaId"] if mutual else "")

    def _protocol_bits(self, listener: Listener) -> int:
        return int(self._listed.get(listener.ref.id, {}).get("ForwardProtocol") or 0)

    def stored_certificate(self, certificate_id: str) -> Certificate | None:
        try:
            detail = self._certificate_detail(certificate_id)
        except CloudError as error:
            if str(error.code).partition(".")[0] in _NO_SUCH_ID:
                return None
            raise
        if not detail.get("CertContent"):
            return None
        found = describe_stored(certificate_id, detail["CertContent"], detail.get("CertType") == "CA")
        if found.fingerprint:
            return found
        # The content could not be read, as without the cryptography library.
        return replace(found, names=tuple(name.lower() for name in items(detail, "CertSubjectDomain")))

    def find(self, certificate: Certificate, listener: Listener) -> str:
        """Return an earlier upload's id, or ''. Nothing lists the store, so only bound or noted ids are tried."""
        field = "CertCaId" if certificate.is_ca else "CertId"
        listeners = [self._listed.get(listener.ref.id, {}), *self._listed.values()]
        note = self._notes[certificate.fingerprint] = SharedNote(self._subject(listener.ref.balancer), "uploads")
        noted = note.read().get(certificate.fingerprint)
        for candidate in [*(item.get(field) for item in listeners), noted]:
            stored = self.certificate(candidate) if candidate and isinstance(candidate, str) else None
            if not stored or stored.is_ca != certificate.is_ca:
                continue
            # The note tells the chain, should the service show only the leaf.
            if stored.fingerprint == certificate.fingerprint or (
                candidate == noted and stored.has_leaf_of(certificate)
            ):
                return stored.id
        return ""

    def upload(self, certificate: Certificate) -> Call:
        fields = {"CertType": "CA"} if certificate.is_ca else {"CertType": "SVR", "Key": certificate.key}
        fields |= {"Cert": certificate.chain, "Alias": f"l7lb-{certificate.fingerprint[:16]}"}
        call = self._uploads[certificate.fingerprint] = self._upload_call(fields)
        return call

    def keep_uploaded_id(self, call: Call, reply: Wire) -> None:
        """Note the certificate's id if this write was an upload. The reply is the only place where that id appears."""
        for fingerprint, upload in self._uploads.items():
            if call == upload and (certificate_id := self._uploaded_id(reply)):
                self.ids[fingerprint] = certificate_id
                note = self._notes[fingerprint]
                earlier = list(note.read().items())[-_MAX_UPLOADS_NOTED:]
                with suppress(CloudError):  # without the note, a rerun after a failure uploads once more
                    note.write(dict(earlier) | {fingerprint: certificate_id})

    def create(self, listener: Listener, settings: Settings, tls: Tls | None) -> Call:
        ref = listener.ref
        fields = {"LoadBalancerPort": ref.port, "Protocol": ref.protocol}
        return self._create_call(ref.balancer, fields | self._fields(listener, settings, tls))

    def modify(self, listener: Listener, settings: Settings) -> Call:
        return self._modify_call(listener.ref, self._fields(listener, settings, listener.tls.get("")))

    def bind(self, listener: Listener, domain: str, tls: Tls) -> list[Call]:
        return [self._modify_call(listener.ref, self._fields(listener, {}, tls))]

    def _fields(self, listener: Listener, changed: Settings, tls: Tls | None) -> Wire:
        """Encode all of a listener's fields, since the service may reset what a write leaves out."""
        ref, settings = listener.ref, listener.settings | changed
        fields: Wire = {"ListenerName": settings.get("name") or f"{ref.protocol}-{ref.port}"}
        # 0 is what an unset one reads as, but written, it stops traffic where bandwidth is billed.
        if bandwidth := self._listed.get(ref.id, {}).get("Bandwidth"):
            fields["Bandwidth"] = bandwidth
        if ref.protocol == "https" and "http2" in settings:
            fields["ForwardProtocol"] = (self._protocol_bits(listener) & _SPDY) | (_HTTP2 if settings["http2"] else 0)
        if tls:
            fields |= {"SslMode": _ONE_WAY, "CertId": tls.ids[0]}
        if tls and tls.client_ca:
            fields |= {"SslMode": _MUTUAL, "CertCaId": tls.client_ca}
        return fields
