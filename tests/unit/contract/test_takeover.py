# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""On CLB, a new domain takes over answered requests with no gap, however its run ends."""

from __future__ import annotations

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.l7lb.cloud.plugins.module_utils._apply.session import Session
from ansible_collections.l7lb.cloud.tests.unit.contract.test_no_request_dropped import Watch
from ansible_collections.l7lb.cloud.tests.unit.support import strategies
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import PATHS, rule_for, serves

NEW = "x.a.com"


class KilledError(BaseException):
    """Ends a run with no chance to tidy up."""


class Site:
    """A wildcard that serves, and the requests that fail after any write. Backends take seconds to turn healthy."""

    def __init__(self, cloud, monkeypatch):
        self.cloud = cloud
        self.monkeypatch = monkeypatch
        self.wildcard = cloud.checked("*.a.com", "/", [1])
        self.failed = []
        self.reset()

    def reset(self, wildcard=None, **seed):
        cloud = self.cloud
        cloud.sandbox.on_change = None
        cloud.seed([self.wildcard | (wildcard or {})], **seed)
        cloud.sandbox.set_health("*", "healthy", after=4)
        cloud.clock.sleep(5)
        self.initial = cloud.snapshot()
        cloud.sandbox.on_change = self.ask

    def ask(self):
        rules = self.cloud.listener()["rules"]
        for host in (NEW, "y.a.com", "other.net"):
            for path in PATHS:
                rule = rule_for("clb", rules, host, path)
                if rule and (link := rule["redirect_to"]):
                    rule = rule_for("clb", rules, link["domain"], link["url"])
                if not serves(rule) or "parked" in rule["domain"]:
                    self.failed.append((host, path, list(self.cloud.writes)))

    def kill(self, after, **task):
        send, sent = Session.send, []

        def dying(*arguments):
            sent.append(send(*arguments))
            if len(sent) == after:
                raise KilledError
            return sent[-1]

        with self.monkeypatch.context() as patch, pytest.raises(KilledError):
            patch.setattr(Session, "send", dying)
            self.cloud.attempt(**task)

    def rules(self, shape):
        rule, checked = self.cloud.rule, self.cloud.checked
        root = rule(NEW, "/", [2])
        return {
            "plain": [root, rule(NEW, "/a", [3]), rule(NEW, "/admin/", closed=True)],
            "default": [root | {"default_domain": True, "http2": True}],
            "regex paths": [root, rule(NEW, "~^/a/img/", [3]), rule(NEW, r"~\.png$", [4])],
            "own redirect": [root, rule(NEW, "/a", redirect={"listener": 443, "url": "/"})],
            "redirect to it": [root, checked("*.a.com", "/z", redirect={"listener": 443, "domain": NEW, "url": "/"})],
            "redirect to a second": [
                rule("y.a.com", "/", redirect={"listener": 443, "domain": NEW}),
                root,
            ],
            "wildcard": [checked("*.x.a.com", "/", [3]), root],
        }[shape]


@pytest.fixture
def site(start_cloud, monkeypatch):
    site = Site(start_cloud("clb"), monkeypatch)
    yield site
    assert site.failed == []


SHAPES = ["plain", "default", "regex paths", "own redirect", "redirect to it", "redirect to a second", "wildcard"]


def test_it_costs_one_more_task_and_probes_with_the_real_name(site):
    cloud, rules = site.cloud, [*site.rules("plain"), site.cloud.rule(NEW, "/z", [2], health_check=False)]
    result = cloud.apply(rules=rules)
    assert cloud.writes == ["CreateRule", "BatchRegisterTargets", "ModifyDomainAttributes"]
    assert {rule["health_domain"] for (domain, _url), rule in cloud.live().items() if domain == NEW} == {NEW}
    assert "parked" not in json.dumps(result)
    cloud.quiet(rules=rules)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_kill_at_each_write_is_finished_by_the_next_run(site, shape):
    cloud, rules = site.cloud, site.rules(shape)
    cloud.apply(rules=rules)
    final, writes = cloud.snapshot(), len(cloud.writes)
    assert not any("parked" in domain for domain, _url in final)
    for after in range(1, writes + 1):
        site.reset()
        site.kill(after, rules=rules)
        assert "parked" not in json.dumps(cloud.apply(rules=rules)["moves"])
        assert cloud.snapshot() == final
        assert list(cloud.snapshot()) == list(final), "regexes rank by the order of their creation"


@pytest.mark.parametrize("kind", ["throttled", "internal_error", "lost_reply", "failed_task", "stuck_task"])
@pytest.mark.parametrize("reading", [{}, {"omitted_on_modify": "reset", "visible": "at_once", "task_seconds": 1}])
def test_a_fault_at_each_write(site, kind, reading):
    cloud, rules = site.cloud, site.rules("own redirect")
    cloud.apply(rules=rules)
    final = cloud.snapshot()
    for at in range(1, len(cloud.writes) + 1):
        site.reset(**reading)
        cloud.sandbox.inject(kind, at=at, writes_only=True, times=1)
        assert bool(cloud.attempt(rules=rules, wait_timeout=30).get("failed")) == kind.endswith("_task")
        cloud.sandbox.clear_faults()
        cloud.sandbox.settle()
        cloud.apply(rules=rules)
        assert cloud.snapshot() == final


def test_with_a_dead_backend_the_wildcard_goes_on_serving(site):
    cloud = site.cloud
    cloud.sandbox.set_health(cloud.host(2)["instance_id"], "dead")
    result = cloud.attempt(rules=site.rules("default"), wait_timeout=20)
    assert result["error"]["name"] == "BackendsNotServing" and "is parked" in result["msg"]
    assert cloud.live()["*.a.com", "/"]["default_domain"] and (NEW, "/") not in cloud.live()
    cloud.apply(rules=[cloud.rule(NEW, "/", [3])])
    assert set(cloud.live()) == {("*.a.com", "/"), (NEW, "/")}


@pytest.mark.parametrize("way", ["absent", "listener", "owns"])
def test_a_leftover_is_removed(site, way):
    cloud = site.cloud
    site.kill(3, rules=site.rules("own redirect"))
    purge = {"rules": [site.wildcard], "purge": True, "max_purge": 0}
    tasks = {
        "absent": cloud.rule(NEW, "/", state="absent"),
        "listener": purge | {"purge_scope": "listener"},
        "owns": purge | {"owns": ["*.a.com", NEW]},
    }
    assert cloud.apply(**tasks[way])["moves"] == []
    assert cloud.snapshot() == site.initial


def test_a_leftover_never_becomes_the_default_domain(site):
    site.kill(2, rules=site.rules("plain"))
    site.cloud.sandbox.on_change = None
    site.cloud.apply(**site.cloud.rule("*.a.com", "/", state="absent"))
    assert site.cloud.live() == {}


def test_a_leftover_is_no_rule_to_other_jobs(site, tmp_path):
    cloud = site.cloud
    site.kill(2, rules=site.rules("plain"))
    assert [rule["domain"] for rule in cloud.info()["config"]] == ["*.a.com"]
    result = cloud.apply(rules=[site.wildcard | {"session_expire": 60}], backup_file=tmp_path / "backup.yml")
    assert result["unmanaged"] == [] and "left parked" in notes(result)
    assert not any(
        "domain: " in line and "parked" in line
        for one in tmp_path.glob("backup*")
        for line in one.read_text().splitlines()
    )
    assert "reserved" in cloud.refused(**cloud.rule("x.l7lb-parked.invalid", "/", [2]))["msg"]


def test_a_leftover_path_that_is_no_longer_declared_gets_no_requests(site):
    site.kill(3, rules=site.rules("own redirect"))
    site.cloud.apply(rules=site.rules("plain")[:1])
    assert set(site.cloud.live()) == {("*.a.com", "/"), (NEW, "/")}


def test_a_wildcard_that_comes_along_does_not_get_the_host_meanwhile(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1])])
    answers = []
    cloud.sandbox.on_change = lambda: answers.append(
        serves(rule_for("clb", cloud.listener()["rules"], "www.a.com", "/"))
    )
    cloud.apply(rules=[cloud.checked("*.a.com", "/", [2]), cloud.checked("www.a.com", "/", [3])])
    assert answers and all(answers)


def test_a_regex_domain_takes_over_from_the_default_one(start_cloud):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("default.invalid", "/", [1])])
    answers = []
    cloud.sandbox.on_change = lambda: answers.append(serves(rule_for("clb", cloud.listener()["rules"], NEW, "/")))
    rule = cloud.rule(r"~^x\.", "/", [2], health_check=False)
    cloud.apply(**rule)
    assert answers and all(answers) and "parked" not in json.dumps(cloud.info())
    assert "health_domain: is required" in cloud.refused(**rule | {"health_check": True})["msg"]


def test_new_domains_that_redirect_to_each_other_stay_parked(site):
    rule = site.cloud.rule
    rules = [rule(NEW, "/", [2]), rule("y.a.com", "/", [3])]
    rules += [
        rule(one, "/a", redirect={"listener": 443, "domain": other, "url": "/"})
        for one, other in ((NEW, "y.a.com"), ("y.a.com", NEW))
    ]
    assert "redirect to each other" in site.cloud.attempt(rules=rules)["msg"]
    site.cloud.apply(rules=[*rules[:3], rule("y.a.com", "/a", [3])])
    site.cloud.apply(rules=rules)


def test_with_sni_it_arrives_with_its_certificate_and_client_ca(site):
    cloud = site.cloud
    site.reset({"certificate_id": "certWild", "client_ca": "certCa"}, listener={"sni": True})
    seen = set()

    def look():
        site.ask()
        seen.update(
            (rule["certificate_id"], rule.get("client_ca")) for key, rule in cloud.live().items() if key[0] == NEW
        )

    cloud.sandbox.on_change = look
    site.kill(2, **cloud.rule(NEW, "/", [2], certificate_id="certOld"), allow=["certificate"])
    cloud.apply(**cloud.rule(NEW, "/", [2], certificate_id="certNew"), allow=["certificate"])
    assert seen == {("certNew", "certCa")} and cloud.writes == ["ModifyDomainAttributes"]


@pytest.mark.parametrize("same_rules", [True, False])
def test_a_second_writer_during_the_wait(site, same_rules):
    cloud, rules, others = site.cloud, site.rules("plain"), []

    def sleep(seconds):
        cloud.clock.sleep(seconds)
        if seconds >= 0.5 and "BatchRegisterTargets" in cloud.writes and not others:
            others.append(True)
            if same_rules:
                cloud.apply(rules=rules)
            else:
                cloud.edit([*cloud.listener()["rules"], cloud.rule(NEW, "/", [5], health_check=False)])

    cloud.on_sleep(sleep)
    result = cloud.attempt(rules=rules)
    assert others and (succeeded(result) if same_rules else result["error"]["name"] == "EditedMeanwhile")
    cloud.apply(rules=rules)
    assert {domain for domain, _url in cloud.live()} == {"*.a.com", NEW}


def test_an_undo_file_takes_back_a_run_that_was_killed_at_any_write(site, tmp_path):
    for after in (1, 2, 3):
        site.reset()
        undo = tmp_path / f"run{after}.json"
        site.kill(after, rules=site.rules("default"), undo_file=undo)
        assert "parked" not in undo.read_text()
        site.cloud.apply(src=[undo])
        assert site.cloud.snapshot() == site.initial


def test_it_replaces_the_default_domain_in_one_run(site):
    cloud = site.cloud
    cloud.apply(rules=site.rules("default"), purge=True, purge_scope="listener")
    assert cloud.writes == ["CreateRule", "RegisterTargets", "ModifyDomainAttributes", "DeleteRule"]
    assert set(cloud.live()) == {(NEW, "/")}


def test_a_drain_of_the_domain_reaches_its_leftover(site):
    cloud = site.cloud
    site.kill(2, rules=site.rules("default"))
    succeeded(cloud.run("backend", instance_id=cloud.host(2)["instance_id"], domain=NEW, state="drained"))
    assert [one["weight"] for key, rule in cloud.live().items() if "parked" in key[0] for one in rule["backends"]] == [
        0
    ]


@pytest.mark.slow
def test_generated_domains_take_over_with_no_gap_also_when_the_run_stops(start_cloud):
    cloud = start_cloud("clb")
    serving = {"health_check": st.just(True), "backends": strategies.backends(cloud, 1)}
    # Under this default domain, every host counts as answered.
    anchor = cloud.checked("default.invalid", "/", [1])
    renames = []

    @given(strategies.rule_sets(cloud, serving, settings=False), strategies.readings(cloud), st.integers(1, 6))
    def holds(declared, reading, stop):
        roots = {
            (rule["domain"], "/"): cloud.checked(rule["domain"], "/", [2])
            for rule in declared
            if "~" not in rule["domain"]
        }
        task = {"rules": list((roots | {key_of(rule): rule for rule in declared}).values()), "wait_timeout": 20}
        watch = Watch(cloud, [anchor], reading)
        cloud.sandbox.inject("throttled", at=stop, writes_only=True, times=0)
        if watch.run(task).get("problems"):
            assert watch.steps == []
            return
        renames.append(cloud.writes.count("ModifyDomainAttributes"))
        cloud.sandbox.clear_faults()
        succeeded(watch.run(task))
        renames.append(cloud.writes.count("ModifyDomainAttributes"))
        assert all(step.keys() == watch.before.keys() for step in watch.steps)
        assert not any("parked" in domain for domain, _url in cloud.live())

    holds()
    assert any(renames)
