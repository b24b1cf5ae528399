# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""One API of a running sandbox, with short ways to call the modules on it and to see what they did."""

from __future__ import annotations

import time

from l7lb_sandbox import Sandbox

from ansible_collections.l7lb.cloud.plugins.module_utils._http import clock
from ansible_collections.l7lb.cloud.plugins.plugin_utils._inventory.source import InventorySource
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_module

_NOT_SETTINGS = ("domain_id", "location_id", "rule_id")


class VirtualClock:
    def __init__(self):
        self.time = 0.0

    def now(self):
        return self.time

    def sleep(self, seconds):
        self.time += seconds


class Cloud:
    def __init__(self, api, monkeypatch, real_time=False, certificate=(None, None)):
        self.api = api
        self.provider = api.rstrip("23")
        self.clock = VirtualClock()
        self._monkeypatch = monkeypatch
        if not real_time:
            monkeypatch.setattr(clock, "now", self.clock.now)
            monkeypatch.setattr(clock, "wall", self.clock.now)
            monkeypatch.setattr(clock, "sleep", self.clock.sleep)
        now = time.monotonic if real_time else self.clock.now
        self.sandbox = Sandbox(certificate=certificate[0], key=certificate[1], clock=now).start()
        self.seed()

    def on_sleep(self, sleep):
        self._monkeypatch.setattr(clock, "sleep", sleep)

    @property
    def environment(self):
        """The connection as the vendors' variables give it."""
        prefix = "UCLOUD" if self.provider == "ucloud_alb" else "TENCENTCLOUD"
        variables = {f"{prefix}_{name.upper()}": value for name, value in (self.keys() | {"region": "bj"}).items()}
        return variables | {"L7LB_ENDPOINT": self.connection["endpoint"]}

    def keys(self, kind=""):
        names = ("public_key", "private_key") if self.provider == "ucloud_alb" else ("secret_id", "secret_key")
        return dict(zip(names, (f"sandbox{kind}-id", f"sandbox{kind}-secret"), strict=True))

    @property
    def connection(self):
        endpoint = self.sandbox.url + ("/v2/index.php" if self.api == "bmlb2" else "")
        return {"endpoint": endpoint, "region": "ap-beijing", "load_balancer": "shop", **self.keys()}

    def layout(self, rules=(), listener=None, others=(), balancer=None):
        web = {"name": "web", "port": 443, "protocol": "https", "rules": list(rules), **(listener or {})}
        plain = {"name": "plain", "port": 80, "protocol": "http", "rules": list(others)}
        shop = {"provider": self.provider, "name": "shop", "listeners": [web, plain], **(balancer or {})}
        return {"load_balancers": [shop]}

    def seed(self, rules=(), listener=None, others=(), balancer=None, **options):
        self.sandbox.reset(self.layout(rules, listener, others, balancer), options)

    def edit(self, rules, listener=None):
        """Someone changes the listener in the console."""
        layout = self.layout(rules, listener)
        del layout["load_balancers"][0]["listeners"][1]
        self.sandbox.edit(layout)

    def run(self, kind, check=False, diff=False, **options):
        self.sandbox.calls.clear()
        return run_module(f"{self.provider}_{kind}", self.connection | options, check, diff)

    def attempt(self, **options):
        return self.run("forward_rule", **{"listener": 443} | options)

    def apply(self, **options):
        return succeeded(self.attempt(**options))

    def refused(self, **options):
        result = self.attempt(**options)
        assert result.get("failed") and not result["changed"] and self.writes == [], result
        return result

    def quiet(self, **options):
        result = self.apply(**options)
        assert (result["changed"], result["changes"], self.writes) == (False, [], [])
        return result

    def info(self, **options):
        return succeeded(self.run("forward_rule_info", **{"listener": 443} | options))

    def bindings(self):
        """What the inventory plugin reads."""
        return InventorySource(self.connection | {"provider": self.provider}, ".", ()).read()

    @property
    def writes(self):
        """The actions of the last run's writes."""
        return [call["action"] for call in self.sandbox.calls if call["write"]]

    def listener(self, port=443):
        return next(one for one in self.sandbox.state()["load_balancers"][0]["listeners"] if one["port"] == port)

    def live(self, port=443):
        """The sandbox's own view of the rules, by domain and url."""
        rules = self.listener(port)["rules"]
        by_key = {key_of(rule): rule for rule in rules}
        assert len(by_key) == len(rules), "a rule is there twice"
        return by_key

    def snapshot(self, port=443):
        """The same without ids and health, to compare states."""
        return {
            key: {name: value for name, value in rule.items() if name not in _NOT_SETTINGS}
            | {"backends": weights(rule)}
            for key, rule in self.live(port).items()
        }

    def host(self, number, port=80, **more):
        prefix = {"bmlb": "cpm", "clb": "ins", "ucloud_alb": "uhost"}[self.provider]
        return {"instance_id": f"{prefix}-{number:08}", "port": port, **more}

    def rule(self, domain, path, hosts=None, **more):
        """A rule for a path prefix, as this provider spells it."""
        backends = {} if hosts is None else {"backends": [self.host(n) if isinstance(n, int) else n for n in hosts]}
        return {"domain": domain, "url": f"^{path}" if self.provider == "ucloud_alb" else path, **backends, **more}

    def checked(self, domain, path, hosts=None, **more):
        """The same, with its backends' health checked."""
        probe = {"health_check": True, "health_domain": domain.replace("*", "x").replace("_", "x")}
        return self.rule(domain, path, hosts, **({} if self.provider == "ucloud_alb" else probe) | more)

    def tuned(self, number):
        """A setting that every rule of this provider can have, at one of many values."""
        if self.provider == "ucloud_alb":
            return {"insert_headers": [{"name": "X-Tier", "value": f"v{number}"}]}
        return {"session_expire": 100 + number}


def succeeded(result):
    assert not result.get("failed"), result["msg"]
    return result


def key_of(entry):
    return entry.get("domain"), entry.get("url")


def weights(rule):
    return {(b.get("instance_id") or b["ip"], b["port"]): b.get("weight") for b in rule.get("backends") or ()}


def statuses(result):
    return [change["status"] for change in result["changes"]]


def notes(result):
    return "\n".join(result["notes"])
