# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Creating, modifying and deleting listeners."""

from __future__ import annotations

from ..plugin import Write
from ..refusals import Refused
from ..tencent.calls import existing
from ..wire import Fields
from . import grammar
from .bindings import given_certificate, ids_in
from .lookup import Lookup
from .model import DEMO_CERTIFICATE, Balancer, Listener
from .ssl_api import PROVIDER

MOST_LISTENERS = 50
MAX_NAME = 80


class ListenerWrites(Lookup):
    """Unlike the other writes, these also take a TCP listener."""

    def create(self, params: Fields) -> Write:
        balancer, ports, protocol = self.balancer(params), params["Ports"], params["Protocol"]
        self.context.tasks.require_idle(balancer.id)
        if protocol not in ("HTTP", "HTTPS", "TCP"):
            raise Refused("bad_value", "the sandbox's protocols are HTTP, HTTPS and TCP")
        names = params.get("ListenerNames", [None] * len(ports))
        if len(names) != len(ports):
            raise Refused("invalid_parameter", "give one name for each port")
        taken = [
            port for one in balancer.listeners.values() for port in range(one.port, max(one.port, one.end_port) + 1)
        ]
        if len(balancer.listeners) + len(ports) > MOST_LISTENERS:
            raise Refused("quota", f"a load balancer takes at most {MOST_LISTENERS} listeners")
        listeners = {}
        for port, name in zip(ports, names, strict=True):
            grammar.check_values({"Port": port})
            if port in taken:
                raise Refused("port_taken", f"the port {port} is taken")
            taken.append(port)
            listener = Listener("", "", port, protocol.lower())
            vars(listener).update(self._changes(listener, params | {"ListenerName": name}))
            if protocol == "HTTPS" and not listener.sni and not listener.certificate:
                raise Refused("missing_parameter", "without SNI, an HTTPS listener needs a certificate")
            listener.id = self.context.ids.new("lbl", readable=True)
            self.context.ids.reserve(listener.id)
            listeners[listener.id] = listener
        return self.write(params, lambda when: balancer.listeners.update(listeners), {"ListenerIds": list(listeners)})

    def modify(self, params: Fields) -> Write:
        listener = self._idle(params)
        changes = self._changes(listener, params)
        return self.write(params, lambda when: vars(listener).update(changes))

    def delete(self, params: Fields) -> Write:
        return self._delete(params, [self._idle(params)])

    def delete_several(self, params: Fields) -> Write:
        """Without ids it deletes every listener, as the vendor says."""
        listeners = self.balancer(params).listeners
        ids = params.get("ListenerIds") or list(listeners)
        return self._delete(params, [self._idle(params | {"ListenerId": one}) for one in ids])

    def _idle(self, params: Fields) -> Listener:
        listener = existing(self.balancer(params).listeners, params["ListenerId"], "no_listener", "listener")
        self.context.tasks.require_idle(params["LoadBalancerId"])
        return listener

    def _delete(self, params: Fields, listeners: list[Listener]) -> Write:
        balancer = self.balancer(params)
        for listener in listeners:
            if _is_in_a_redirect(balancer, listener):
                raise Refused("FailedOperation", f"{listener.id} has rules that are in a redirect")

        def apply(when: float) -> None:
            for listener in listeners:
                balancer.listeners.pop(listener.id, None)

        return self.write(params, apply)

    def _changes(self, listener: Listener, params: Fields) -> Fields:
        """Check a call, and return the listener's new attributes."""
        changes: Fields = {}
        if (name := params.get("ListenerName")) is not None:
            if not 0 < len(name) <= MAX_NAME or max(name) > "\uffff":
                raise Refused("bad_value", f"a name has 1 to {MAX_NAME} characters, and no emoji")
            changes["name"] = name
        sni = params.get("SniSwitch", int(listener.sni))
        if sni not in (int(listener.sni), 1):
            raise Refused("bad_value", "SniSwitch is 0 or 1, and cannot go back to 0")
        if sni:
            grammar.require_https(listener, "SniSwitch")
            # The vendor does not say that the domains inherit the listener's certificate, so it is lost.
            changes |= {"sni": True, "certificate": {}}
        if certificate := given_certificate(params, self.context):
            grammar.require_https(listener, "Certificate")
            if sni:
                raise Refused("invalid_parameter", "with SNI, each domain has its own certificate")
            self._require_stored(certificate, listener.certificate)
            changes["certificate"] = certificate
        return changes

    def _require_stored(self, certificate: Fields, former: Fields) -> None:
        """An id from a seed may stay, though the store lacks it."""
        for one in filter(None, [*ids_in(certificate), certificate.get("CertCaId")]):
            was_bound = one in (*ids_in(former), former.get("CertCaId"), DEMO_CERTIFICATE)
            if not was_bound and not self.context.certificates.get(PROVIDER, one):
                raise Refused("invalid_parameter", f"there is no certificate {one}")


def _is_in_a_redirect(balancer: Balancer, listener: Listener) -> bool:
    for source in balancer.listeners.values():
        for rule in source.rules.values():
            if (target := balancer.redirect_of(rule)) and listener.id in (source.id, target[0].id):
                return True
    return False
