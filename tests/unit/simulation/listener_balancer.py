# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The balancer of the listener histories: its certificates, its seed, and its state in plain terms."""

from __future__ import annotations

from typing import NamedTuple

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import (
    DOMAIN,
    PLAIN,
    WEB,
    Spelling,
    number_of,
    path_of,
)
from ansible_collections.l7lb.cloud.tests.unit.simulation.record import Moment
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue

# The port of a second HTTPS listener, which only jobs create.
SPARE = 8443
OTHER_DOMAIN = "www.example"
# By label. 'theirs' and 'their-ca' are the console's.
# Each is issued later than those before it, and so renews them.
SERVER_DAYS = {"old": 10, "theirs": 30, "new": 60, "newer": 90}
ISSUED = {label: issue(DOMAIN, OTHER_DOMAIN, starts=days / 100 - 2, days=days) for label, days in SERVER_DAYS.items()}
ISSUED |= {label: authority(label) for label in ("staff", "partners", "their-ca")}
_LABELS = {issued.leaf: label for label, issued in ISSUED.items()}
_END_OF_LEAF = "-----END CERTIFICATE-----\n"


class Tls(NamedTuple):
    """What a listener or a domain serves and demands, by label."""

    certificates: tuple
    client_ca: str | None

    def __str__(self):
        return "+".join(self.certificates) + (f", clients of {self.client_ca}" if self.client_ca else "")


class Listener(NamedTuple):
    """A live listener."""

    port: int
    title: str
    # By domain with SNI, and else under "". Empty for HTTP.
    tls: dict

    @property
    def name(self):
        return f"the listener :{self.port}"

    def __str__(self):
        tls = [f"{domain} {one}".strip() for domain, one in self.tls.items()]
        return f"{self.name} [{'; '.join([repr(self.title), *tls])}]"


class Route(NamedTuple):
    """A live rule, with what matters to its listener."""

    port: int
    # Its domain and its path, as in "shop.example/api".
    address: str
    hosts: frozenset
    # The name of the rule that it redirects to, and the status.
    target: str | None
    code: int | None

    @property
    def name(self):
        return f":{self.port} {self.address}"

    def __str__(self):
        link = [f"{self.code} to {self.target}"] if self.target else []
        return f"{self.name} [{' '.join([f'h{host}' for host in sorted(self.hosts)] + link)}]"


class Upload(NamedTuple):
    """An entry of the service's store."""

    label: str

    def __str__(self):
        return f"{self.label} in the store"


def stored_id(label):
    """The id of a certificate that is in the store from the start."""
    return f"id-{label}"


class ListenerSpelling(Spelling):
    """Adds HTTPS to an API's names for things."""

    def rule_at(self, address):
        domain, _slash, path = address.partition("/")
        rule = self.rule(f"/{path}", {1: 10})
        return rule | {name: domain for name in ("domain", "health_domain") if name in rule}

    def seed(self, history):
        plain = {"name": "plain", "port": PLAIN, "protocol": "http", "rules": [self.rule_at(f"{DOMAIN}/")]}
        listeners, labels = [plain], ["theirs"] if self.is_ucloud else ["theirs", "their-ca"]
        if start := history.secure:
            rules = list(map(self.rule_at, start.addresses))
            secure = {"name": "web", "port": WEB, "protocol": "https", "rules": rules}
            secure |= {"sni": start.sni} if self.provider == "clb" else {}
            self.set_tls(secure, "old", start.client_ca)
            listeners.append(secure)
            labels += filter(None, ["old", start.client_ca])
            if start.is_target:
                plain["rules"][0]["redirect"] = {"listener": WEB}
        # Without their keys, since nothing is served.
        store = [
            {"provider": self.provider, "id": stored_id(one), "cert": ISSUED[one].chain, "ca": one not in SERVER_DAYS}
            for one in labels
        ]
        balancer = {"provider": self.provider, "name": "shop", "listeners": listeners}
        return {"load_balancers": [balancer], "certificates": store}

    def set_tls(self, listener, certificate=None, client_ca=None):
        """Bind these in a listener of a seed or a state."""
        for owner in listener["rules"] if listener.get("sni") else [listener]:
            if certificate and owner is listener:
                owner["certificates"] = [stored_id(certificate)]
            elif certificate:
                owner["certificate_id"] = stored_id(certificate)
            if client_ca:
                owner["client_ca"] = stored_id(client_ca)

    def moment(self, state, health, cause):
        uploads = {
            one["id"]: Upload(_LABELS[one["cert"].partition(_END_OF_LEAF)[0] + _END_OF_LEAF])
            for one in state["certificates"]
        }
        listeners, routes = {}, {}
        for one in state["load_balancers"][0]["listeners"]:
            listeners[one["id"]] = Listener(one["port"], one["name"], _tls_of(one, uploads))
            # UCloud's default rule comes and goes with its listener.
            for rule in one["rules"]:
                if rule.get("domain") in (DOMAIN, OTHER_DOMAIN) and rule.get("url"):
                    routes[rule.get("location_id") or rule["rule_id"]] = _route(one["port"], rule)
        return Moment(routes, {}, {}, cause, listeners, uploads)


def _tls_of(listener, uploads):
    def tls(ids, owner):
        client_ca = owner.get("client_ca")
        return Tls(tuple(uploads[one].label for one in ids if one), uploads[client_ca].label if client_ca else None)

    if listener["protocol"] != "https":
        return {}
    if not listener.get("sni"):
        return {"": tls(listener.get("certificates", ()), listener)}
    return {
        rule["domain"]: tls([rule["certificate_id"], *rule.get("other_certificate_ids", ())], rule)
        for rule in listener["rules"]
    }


def _route(port, rule):
    link = rule.get("redirect_to")
    target, code = (f":{link['listener']} {link['domain']}{link['url']}", link["code"]) if link else (None, None)
    hosts = frozenset(map(number_of, rule.get("backends") or ()))
    return Route(port, rule["domain"] + path_of(rule), hosts, target, code)
