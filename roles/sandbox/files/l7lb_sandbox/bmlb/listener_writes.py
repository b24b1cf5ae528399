# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Creating, modifying and deleting listeners, for both API versions."""

from __future__ import annotations

from ..plugin import Write
from ..refusals import Refused
from ..tasks import Change
from ..wire import Fields
from .certificates import require_usable
from .lookup import Lookup
from .model import CREATE_FAILED, CREATING, MUTUAL, NO_TLS, ONE_WAY, RUNNING, UNSEEDED_CERTIFICATE, Listener

MOST_LISTENERS = 50
BLANK: Fields = {
    "ListenerName": "",
    "Bandwidth": 0,
    "SslMode": NO_TLS,
    "CertId": "",
    "CertCaId": "",
    "ForwardProtocol": 0,
}


class ListenerWrites(Lookup):
    """Certificates are taken by id only, not inline."""

    def create(self, params: Fields) -> Write:
        balancer, items = self.balancer(params), params["ListenerSet"]
        self.context.tasks.require_idle(balancer.id)
        if len(balancer.layer_7) + len(items) > MOST_LISTENERS:
            raise Refused("listener_quota", f"a load balancer takes {MOST_LISTENERS} layer-7 listeners")
        taken = {one.port for one in balancer.listeners.values() if one.protocol != "udp"}
        created = []
        for item in items:
            port, protocol = item["LoadBalancerPort"], item["Protocol"]
            if protocol not in ("http", "https") or not 1 <= port <= 65535:
                raise Refused("invalid_parameter", "the protocol must be http or https, and the port 1-65535")
            if port in taken:
                raise Refused("port_taken", f"the port {port} has a listener")
            taken.add(port)
            listener = Listener(self.context.ids.new("lbl"), "", port, protocol, status=CREATING)
            self._check(listener, BLANK | item)
            _store(listener, BLANK | item)
            created.append(listener)
        balancer.listeners.update((one.id, one) for one in created)

        def end_as(status: int) -> None:
            for one in created:
                one.status = status

        def remove(when: float) -> None:
            for one in created:
                balancer.listeners.pop(one.id, None)

        # The reply names no task, so only the listener's status tells how it ends.
        change = Change(balancer.id, lambda when: end_as(RUNNING), on_failure=remove, on_abandon=remove)
        if self.options["failed_create"] == "leftover":
            change.on_failure = lambda when: end_as(CREATE_FAILED)
        reply = {"listenerIds" if self.version == 2 else "ListenerIds": [one.id for one in created]}
        return Write(change, lambda number: reply)

    def modify(self, params: Fields) -> Write:
        listener = self.idle_listener(params)
        fields = (BLANK if self.options["omitted_on_modify"] == "reset" else listener.fields()) | params
        if self.version == 2:
            fields["ForwardProtocol"] = listener.forward_protocol
        self._check(listener, fields)
        change = Change(params["LoadBalancerId"], lambda when: _store(listener, fields))
        return Write(change, lambda number: {"requestId": number} if self.version == 2 else {"TaskId": str(number)})

    def delete(self, params: Fields) -> Write:
        if len(params["ListenerIds"]) > 1:
            raise Refused("invalid_parameter", "only one layer-7 listener can be deleted per call")
        balancer = self.balancer(params)
        listener = self.idle_listener(params | {"ListenerId": params["ListenerIds"][0]})
        if listener.domains and self.options["delete_with_children"] == "refuse":
            raise Refused("has_children", f"{listener.id} still has domains")

        def apply(when: float) -> None:
            balancer.listeners.pop(listener.id, None)

        return Write(Change(balancer.id, apply), lambda number: {"TaskId": number})

    def _check(self, listener: Listener, fields: Fields) -> None:
        if not fields["ListenerName"]:
            raise Refused("missing_parameter", "a listener needs a name")
        if not (0 <= fields["Bandwidth"] <= 1000 and 0 <= fields["ForwardProtocol"] <= 3):
            raise Refused("invalid_parameter", "Bandwidth must be 0-1000, and ForwardProtocol 0-3")
        if listener.protocol == "http":
            if any(fields[name] for name in ("SslMode", "CertId", "CertCaId", "ForwardProtocol")):
                raise Refused("invalid_parameter", "an HTTP listener takes no TLS settings")
            return
        if fields["SslMode"] not in (ONE_WAY, MUTUAL):
            raise Refused("invalid_parameter", "an HTTPS listener needs the SSL mode 1 or 2")
        # What is bound already may stay, even if it has expired or came from a seed.
        bound = {} if listener.status == CREATING else listener.fields()
        for name in ("CertId", "CertCaId") if fields["SslMode"] == MUTUAL else ("CertId",):
            if not fields[name]:
                raise Refused("missing_parameter", f"{name} is required")
            if fields[name] != bound.get(name):
                require_usable(self.context.certificates.get("bmlb", fields[name]), is_ca=name == "CertCaId")


def _store(listener: Listener, fields: Fields) -> None:
    listener.name, listener.bandwidth = fields["ListenerName"], fields["Bandwidth"]
    listener.certificate = "" if fields["CertId"] == UNSEEDED_CERTIFICATE else fields["CertId"]
    listener.client_ca, listener.mutual = fields["CertCaId"], fields["SslMode"] == MUTUAL
    listener.forward_protocol = fields["ForwardProtocol"]
