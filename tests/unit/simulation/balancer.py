# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The simulated load balancer: how each API spells its hosts and rules, and its state in plain terms."""

from __future__ import annotations

from typing import NamedTuple

from ansible_collections.l7lb.cloud.tests.unit.simulation.record import Moment
from ansible_collections.l7lb.cloud.tests.unit.support import matcher

APIS = ("bmlb2", "bmlb3", "clb", "ucloud_alb")
DOMAIN = "shop.example"
# The listeners' ports. The plain one has no name, so that a blank selector has something to hit.
WEB, PLAIN = 443, 80
# The path that only the console adds.
EXTRA = "/extra"
PARKED = "=/.l7lb-parked/"
# The web listener's other domains. On CLB, DOMAIN is the default one, and there is no ANY_HOST.
WILDCARD, TWIN, SUBDOMAIN, ANY_HOST = f"*.{DOMAIN}", f"www.{DOMAIN}", f"api.{DOMAIN}", "_"
# The one path that is a regex. The others are prefixes.
PHP = r"\.php$"
# In place of a rule's weights: it has no 'backends', refuses its requests, or is to be deleted.
BARE, CLOSED, ABSENT = "bare", "closed", "absent"
# The requests to the web listener that the judge follows.
REQUESTS = [
    (host, path)
    for host in (DOMAIN, TWIN, SUBDOMAIN, f"x.{DOMAIN}", "other.example")
    for path in ("/", "/api/a", "/img/a", "/admin/a", "/admin/a.php", "/admin/help", f"{EXTRA}/a")
]


class Binding(NamedTuple):
    """A host in a rule."""

    weight: int
    enabled: bool
    health: str

    @property
    def in_rotation(self):
        return self.weight > 0 and self.enabled

    @property
    def serves(self):
        return self.in_rotation and self.health == "healthy"

    @property
    def may_serve(self):
        return self.in_rotation and self.health != "dead"


class Rule(NamedTuple):
    """A live rule. Its hosts go by their numbers."""

    port: int
    path: str
    settings: dict
    hosts: dict
    domain: str = DOMAIN
    # Whether it has a fixed response of 403. On Tencent nothing shows that a rule is closed.
    forbids: bool = False

    @property
    def place(self):
        return self.domain, self.path

    @property
    def parked(self):
        return self.path.startswith(PARKED)

    @property
    def name(self):
        domain = "" if self.domain == DOMAIN else self.domain
        return f"{domain}:{self.port}{'/(parked)' if self.parked else self.path}"

    def those(self, quality):
        """The hosts whose Binding has this property."""
        return {host for host, binding in self.hosts.items() if getattr(binding, quality)}

    def values(self):
        """All that a writer can set, by name."""
        values = {"path": self.path, **self.settings}
        for host, binding in self.hosts.items():
            values |= {("bound", host): True, ("weight", host): binding.weight, ("enabled", host): binding.enabled}
        return values

    def __str__(self):
        hosts = [
            f"h{host}={binding.weight}{'' if binding.enabled else '(off)'}"
            + ("" if binding.health == "healthy" else f"({binding.health})")
            for host, binding in sorted(self.hosts.items())
        ]
        settings = [f"{name}={value}" for name, value in self.settings.items() if value]
        return f"{self.name} [{'403' if self.forbids else ' '.join(hosts + settings)}]"


class Spelling:
    """One API's names for things. A rule has two settings: 'ours', which syncs may declare, and 'theirs'."""

    def __init__(self, api):
        self.api = api
        self.provider = api.rstrip("23")
        self.is_ucloud = api == "ucloud_alb"

    def connection(self):
        # Nothing connects to it: the world hands each request straight to the sandbox.
        endpoint = "http://127.0.0.1" + ("/v2/index.php" if self.api == "bmlb2" else "")
        names = ("public_key", "private_key") if self.is_ucloud else ("secret_id", "secret_key")
        keys = dict(zip(names, ("sandbox-id", "sandbox-secret"), strict=True))
        return {"endpoint": endpoint, "region": "ap-beijing", "timeout": 60, "validate_certs": True, **keys}

    def host(self, number):
        prefix = {"bmlb": "cpm", "clb": "ins", "ucloud_alb": "uhost"}[self.provider]
        return f"{prefix}-{number:08}"

    def backend(self, number, weight):
        return {"instance_id": self.host(number), "port": 80, "weight": weight}

    def key(self, path, domain=DOMAIN):
        if self.is_ucloud and domain == ANY_HOST:
            return {"domain": domain}
        if path == PHP:
            return {"domain": domain, "url": path if self.is_ucloud else f"~{path}"}
        return {"domain": domain, "url": f"^{path}" if self.is_ucloud else path}

    def rule(self, path, weights, domain=DOMAIN):
        key = self.key(path, domain)
        if weights == ABSENT:
            return key | {"state": "absent"}
        if weights == CLOSED:
            return key | {"closed": True}
        probed = domain.replace("*", "x").replace(ANY_HOST, DOMAIN)
        probe = {} if self.is_ucloud else {"health_check": True, "health_domain": probed}
        if weights == BARE:
            return key | probe
        return key | probe | {"backends": [self.backend(*pair) for pair in weights.items()]}

    def _seeded(self, domain, path, weights):
        if weights != CLOSED:
            return self.rule(path, weights, domain)
        return self.key(path, domain) | ({"fixed_response": {"status": 403}} if self.is_ucloud else {})

    def setting(self, name, number):
        """The option that gives a setting the value that reads as this number."""
        if self.is_ucloud and name == "ours":
            return {"insert_headers": [{"name": "X-Tier", "value": str(number)}]}
        if self.is_ucloud:
            return {"skip_when_empty": False}
        return {"session_expire": number} if name == "ours" else {"health_interval": number}

    def seed(self, history):
        rules = history.rules
        listeners = [{"name": "web", "port": WEB}, {"name": "", "port": PLAIN}]
        for listener in listeners:
            own = [self.rule(path, weights) for (port, path), weights in rules.items() if port == listener["port"]]
            listener |= {"protocol": "http", "rules": own}
        listeners[0]["rules"] += [self._seeded(*place, weights) for place, weights in history.other_rules.items()]
        return {"load_balancers": [{"provider": self.provider, "name": "shop", "listeners": listeners}]}

    def moment(self, state, health, cause):
        """'health' has the hosts that are not healthy."""
        listeners = state["load_balancers"][0]["listeners"]
        rules, others = {}, {}
        for listener in listeners:
            for rule in listener["rules"]:
                if rule["domain"] == DOMAIN:
                    rules[_id_of(rule)] = self._rule(listener["port"], rule, health)
                elif listener["port"] == WEB:
                    others[_id_of(rule)] = self._rule(WEB, rule, health)
        routes = self._routes(next(one["rules"] for one in listeners if one["port"] == WEB))
        return Moment(rules, dict(health), pools_of(state), cause, other_rules=others, routes=routes)

    def _routes(self, rules):
        strays = {host for host in dict(REQUESTS) if matcher.is_stray(self.provider, rules, host)}
        found = {request: matcher.rule_for(self.provider, rules, *request) for request in REQUESTS}
        return {request: _id_of(rule) for request, rule in found.items() if rule and request[0] not in strays}

    def _rule(self, port, rule, health):
        hosts = {
            number_of(one): Binding(one["weight"], one.get("enabled", True), health.get(number_of(one), "healthy"))
            for one in rule.get("backends") or ()
        }
        return Rule(port, path_of(rule), self._settings(rule), hosts, rule["domain"], bool(rule.get("fixed_response")))

    def _settings(self, rule):
        if self.is_ucloud:
            ours = sum(int(header["value"]) for header in rule.get("insert_headers") or ())
            return {"ours": ours, "theirs": not rule["skip_when_empty"]}
        return {"ours": rule["session_expire"], "theirs": rule["health_interval"] != 5 and rule["health_interval"]}


def pools_of(state):
    pools = {}
    for listener in state["load_balancers"][0]["listeners"]:
        for target in listener.get("targets", ()):
            pools.setdefault(number_of(target), {})[listener["port"]] = target["enabled"]
    return pools


def number_of(backend):
    return int(backend["instance_id"].rpartition("-")[2])


def path_of(rule):
    return (rule.get("url") or "/").lstrip("^~")


def _id_of(rule):
    return rule.get("location_id") or rule["rule_id"]
