# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The actions of ALB that create, change and delete a listener."""

from __future__ import annotations

from ..plugin import Context, Write
from ..refusals import Refused
from ..wire import Fields
from .grammar import among, needed, require, within
from .listener_format import with_params
from .lookup import at_once, existing, locate
from .model import PROVIDER, Balancer, Listener, Rule

MAX_LISTENERS = 50


class ListenerWrites:
    """Each action checks everything first, and takes effect at once."""

    def __init__(self, context: Context, balancers: dict[str, Balancer]) -> None:
        self._context = context
        self._balancers = balancers

    def create(self, params: Fields) -> Write:
        balancer = existing(self._balancers, params["LoadBalancerId"], "no_balancer")
        port = within(params.get("ListenerPort", 80), 1, 65535, "ListenerPort")
        protocol = among(params.get("ListenerProtocol", "HTTP"), ("HTTP", "HTTPS"), "ListenerProtocol").lower()
        if any(one.port == port for one in balancer.listeners.values()):
            raise Refused("port_taken", f"port {port} has a listener already")
        if len(balancer.listeners) >= MAX_LISTENERS:
            raise Refused("quota", f"a load balancer takes {MAX_LISTENERS} listeners at most")
        if protocol == "https":
            needed(params, "Certificates")
        listener = self._revised(balancer, Listener("", "listener", port, protocol, scheduler="Roundrobin"), params)
        listener.id = self._context.ids.new("als", readable=True)
        default_rule = Rule(self._context.ids.new("rule"), is_default=True)
        listener.rules[default_rule.id] = default_rule
        return at_once(balancer, lambda: balancer.listeners.update({listener.id: listener}), ListenerId=listener.id)

    def update(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        revised = self._revised(balancer, listener, params)
        return at_once(balancer, lambda: balancer.listeners.update({listener.id: revised}))

    def delete(self, params: Fields) -> Write:
        balancer, listener = locate(self._balancers, params)
        sources = [one for one in balancer.listeners.values() if one.settings.get("redirect_port") == listener.port]
        require(params["RelatedRedirectDisabled"] or not sources, "ListenerId", "another listener redirects to it")
        if self._context.options["delete_with_children"] == "refuse":
            require(len(listener.rules) == 1 and not listener.targets, "ListenerId", "it has rules or targets")

        def apply() -> None:
            for source in sources:
                del source.settings["redirect_port"]
            del balancer.listeners[listener.id]

        return at_once(balancer, apply)

    def _revised(self, balancer: Balancer, before: Listener, params: Fields) -> Listener:
        options = self._context.options
        listener = with_params(before, params, keeps_nested=options["omitted_on_modify"] == "keep")
        if params.get("RedirectEnabled"):
            port = listener.settings["redirect_port"]
            found = any((one.port, one.protocol) == (port, "https") for one in balancer.listeners.values())
            require(found, "RedirectPort", f"port {port} has no HTTPS listener")
        if "Certificates" in params:
            require(len(params["Certificates"]) == 1, "Certificates", "it takes one id")
            [new] = params["Certificates"]
            require(self._context.certificates.get(PROVIDER, new), "Certificates", f"{new} does not exist")
            require(new not in before.extra_certificates, "Certificates", f"{new} is bound already")
            listener.default_certificate = new
            if new != before.default_certificate and options["new_default_certificate"] == "drops_extras":
                listener.extra_certificates = []
        return listener
