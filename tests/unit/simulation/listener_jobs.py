# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The tasks and console edits of the listener histories. To add one, give it a share in listener_histories.STEPS."""

from __future__ import annotations

import json
from dataclasses import dataclass

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import DOMAIN, EXTRA, PLAIN, WEB
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Job
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_balancer import ISSUED, SERVER_DAYS


@dataclass(frozen=True)
class ListenerJob(Job):
    """A task on one port."""

    port: int = WEB

    def false_claims(self, moment):
        """What the task's "ok" says, and is not so at this moment."""
        raise NotImplementedError


@dataclass(frozen=True)
class Listen(ListenerJob):
    """Creates an HTTPS listener, renews its certificate, sets or ends mutual TLS, or renames it."""

    # By label. None leaves it out, and a client_ca of False ends mutual TLS.
    certificate: str | None = None
    client_ca: str | bool | None = None
    title: str | None = None
    sni: bool | None = None

    operation = "listener"

    def options(self, world, run):
        options = {
            "port": self.port,
            "protocol": "https",
            "name": self.title,
            "sni": self.sni,
            "allow": ["gap"] if self.sni else None,
            "certificates": self.certificate and [ISSUED[self.certificate].entry],
            "client_ca": self.client_ca and {"cert": ISSUED[self.client_ca].leaf},
        }
        return {name: value for name, value in options.items() if value is not None}

    def accepts(self, label):
        return label == self.certificate

    def false_claims(self, moment):
        listener = moment.listener_on(self.port)
        if listener is None:
            return {"the listener is there"}
        served = listener.tls.values()
        claims = {
            "it has the name": self.title in (None, listener.title),
            "it has SNI": not self.sni or "" not in listener.tls,
            "it serves the certificate": not self.certificate
            or all(len(tls.certificates) == 1 and self.accepts(*tls.certificates) for tls in served),
            "it demands the client CA": self.client_ca is None
            or all(tls.client_ca == (self.client_ca or None) for tls in served),
        }
        return {claim for claim, holds in claims.items() if not holds}


@dataclass(frozen=True)
class Declare(Listen):
    """The same from a site's file, together with rules."""

    addresses: tuple = (f"{DOMAIN}/",)
    purge: bool = False

    operation = "rules"

    def options(self, world, run):
        listener = super().options(world, run)
        if self.certificate:
            listener["certificates"] = [ISSUED[self.certificate].save(world.files, self.certificate)]
        site = {"listener": listener, "rules": list(map(world.spelling.rule_at, self.addresses))}
        file = world.files / f"site-{run.number}.json"
        file.write_text(json.dumps(site))
        return {"src": file, "purge": self.purge}

    def accepts(self, label):
        """A renewal outlives the files."""
        return SERVER_DAYS[label] >= SERVER_DAYS[self.certificate]

    def false_claims(self, moment):
        there = {rule.address for rule in moment.rules_on(self.port) if rule.hosts}
        return super().false_claims(moment) | {f"{one} serves" for one in set(self.addresses) - there}


@dataclass(frozen=True)
class Delete(ListenerJob):
    """Deletes a listener."""

    force: bool = False

    operation = "listener"

    def options(self, world, run):
        return {"port": self.port, "state": "absent", "force": self.force}

    def false_claims(self, moment):
        return {"the listener is gone"} if moment.listener_on(self.port) else set()


@dataclass(frozen=True)
class Redirect(ListenerJob):
    """On CLB: makes, changes or ends the redirect of the plain listener's rule, or deletes that rule."""

    port: int = PLAIN
    # A path on the web listener, "nowhere" or "absent".
    to: str = "/"
    code: int = 301

    operation = "rules"

    def options(self, world, run):
        link = {"redirect": {"listener": WEB, "url": self.to, "code": self.code}}
        wish = {"absent": {"state": "absent"}, "nowhere": {"redirect": False}}.get(self.to, link)
        return {"listener": self.port, "rules": [world.spelling.key("/") | wish]}

    def false_claims(self, moment):
        links = [(rule.target, rule.code) for rule in moment.rules_on(self.port) if rule.address == f"{DOMAIN}/"]
        wish = {"absent": [], "nowhere": [(None, None)]}.get(self.to, [(f":{WEB} {DOMAIN}{self.to}", self.code)])
        return set() if links == wish else {"the redirect is as declared"}


@dataclass(frozen=True)
class ListenerConsole:
    """Someone edits the web listener: 'renew', 'demand' client certificates, 'add' a rule, or 'link' to one."""

    edit: str

    def start(self, world):
        world.edit_when_idle(self._change)

    def _change(self, state, spelling):
        listeners = {one["port"]: one for one in state["load_balancers"][0]["listeners"]}
        if WEB not in listeners:
            return
        web = listeners[WEB]
        rules = [rule for rule in web["rules"] if rule.get("domain") == DOMAIN and rule.get("url")]
        if self.edit == "renew":
            spelling.set_tls(web, certificate="theirs")
        elif self.edit == "demand":
            spelling.set_tls(web, client_ca="their-ca")
        elif self.edit == "add":
            # With SNI, a new domain would need a certificate.
            if (rules or not web.get("sni")) and not any(rule["url"].endswith(EXTRA) for rule in rules):
                web["rules"].append(spelling.rule_at(DOMAIN + EXTRA))
        elif rules and PLAIN in listeners:
            for source in listeners[PLAIN]["rules"]:
                source["redirect_to"] = {"listener": WEB, "url": rules[-1]["url"], "code": 307}
