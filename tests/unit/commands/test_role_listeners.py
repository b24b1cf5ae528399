# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The forward_rules role on sites that declare their listeners: apply, drift, export and migrate."""

from __future__ import annotations

import json
import shutil

import pytest
import yaml

from ansible_collections.l7lb.cloud.plugins.module_utils._apply.schedules.base import ListenerApi
from ansible_collections.l7lb.cloud.plugins.module_utils._http.errors import (
    NOT_PERMITTED,
    CloudError,
    ErrorKind,
    Explanation,
)
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.plugin_utils._export.tidy import tidy
from ansible_collections.l7lb.cloud.plugins.plugin_utils._review.report import report
from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, run_module
from ansible_collections.l7lb.cloud.tests.unit.support.steps import planned

EXAMPLES = {"bmlb": "site", "clb": "site-clb", "ucloud_alb": "site-ucloud_alb"}
FILES = {"cert_file": "tls/fullchain.pem", "key_file": "tls/privkey.pem"}
RULE = {"domain": "shop.example.com", "url": "/", "backends": [{"ip": "10.0.0.1", "port": 80}]}


class Operator:
    """Has an empty balancer 'shop' at each provider, and a folder site/ with a certificate."""

    def __init__(self, cloud, folder):
        self.sandbox, self.folder = cloud.sandbox, folder
        self.sandbox.reset({"load_balancers": [{"provider": one, "name": "shop", "listeners": []} for one in EXAMPLES]})
        (folder / "tls").mkdir(parents=True)
        self.issued = self.issue()

    def issue(self, **how):
        issued = issue("*.example.com", with_rsa=True, **how)
        (self.folder / FILES["cert_file"]).write_text(issued.chain)
        (self.folder / FILES["key_file"]).write_text(issued.key)
        return issued

    def connection(self, module):
        names = ("public_key", "private_key") if module.startswith("ucloud") else ("secret_id", "secret_key")
        keys = dict(zip(names, ("sandbox-id", "sandbox-secret"), strict=True))
        return {"endpoint": self.sandbox.url, "region": "ap-beijing", **keys}

    def console(self, module, **options):
        return succeeded(run_module(module, self.connection(module) | {"load_balancer": "shop"} | options))

    def file(self, name, listener, provider="bmlb", **sections):
        content = {"provider": provider, "load_balancer": "shop", "listener": listener} | sections
        (self.folder / name).write_text(yaml.safe_dump(content))

    def read(self, name):
        return yaml.safe_load((self.folder / name).read_text())

    def example(self, provider):
        shutil.copytree(ROOT / "playbooks/examples" / EXAMPLES[provider], self.folder, dirs_exist_ok=True)

    def step(self, name, arguments=None, **variables):
        has_environments = variables.get("src", "site") == "site" and (self.folder / "environments").exists()
        usual = {"src": "site", "env": "production" if has_environments else None}
        return steps.step(name, usual | variables, self.connection, arguments)

    def apply(self, **variables):
        return succeeded(self.step("apply", planned(self.step("plan", **variables)), **variables))

    def drifted(self, **variables):
        return succeeded(self.step("drift", **variables))["drifted"]

    def export(self, **variables):
        return succeeded(self.step("export", **variables))

    def migrate(self, source, target, **variables):
        """The conversion, or the step that refused. It is applied if nothing stands in the way."""
        given = [{name: f"site/{path}" for name, path in FILES.items()}]
        usual = {"action": "migrate", "src": "moved", "provider": source, "load_balancer": "shop"}
        usual |= {"target_provider": target, "target_load_balancer": "shop", "target_certificates": given}
        variables = usual | variables
        converted = self.step("migrate", **variables)
        if converted.get("failed"):
            return converted
        conversion = converted["conversion"]
        if "impossible" not in verdicts(conversion).values() and not conversion["needs_default_domain"]:
            self.apply(**variables)
        return conversion

    def listeners(self, provider):
        [balancer] = [one for one in self.sandbox.state()["load_balancers"] if one["provider"] == provider]
        return {listener["port"]: listener for listener in balancer["listeners"]}


def verdicts(conversion):
    return {one["port"]: one["verdict"] for one in conversion["findings"] if "kind" in one}


@pytest.fixture
def operator(start_cloud, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Operator(start_cloud("bmlb3"), tmp_path / "site")


@pytest.mark.parametrize("provider", EXAMPLES)
def test_the_example_site_is_built_from_nothing_and_export_and_drift_agree(operator, provider):
    operator.example(provider)
    assert operator.step("check")["problems"] == [] and len(operator.drifted()) == 2
    operator.apply(purge=True)
    built = operator.listeners(provider)
    assert len(built[443]["certificates"]) == 1 and len(built[443]["rules"]) >= 2 and built[80]["protocol"] == "http"
    assert ("redirect" in json.dumps(built[80])) is (provider != "bmlb")
    text = (operator.folder / "site.plan.md").read_text()
    assert "- Listeners: 2 created" in text and "- Certificates: 1 uploaded, 1 bound" in text
    assert f"`{built[443]['certificates'][0]}` for `*.example.com`" in text and not list(
        operator.folder.parent.rglob("*.backup.json")
    )
    assert not succeeded(operator.step("plan", purge=True))["changed"] and operator.drifted() == []

    operator.console(f"{provider}_listener", port=80, name="plain")
    operator.export(src="fresh", provider=provider, load_balancer="shop")
    assert operator.read("../fresh/shop-443.yml")["listener"]["certificates"] == [{"id": built[443]["certificates"][0]}]
    assert operator.drifted(src="fresh") == [] and not operator.export(src="fresh")["changed"]
    operator.export()
    assert operator.read("https.yml")["listener"]["certificates"] == [FILES] and not list(
        operator.folder.glob("shop-*.yml")
    )
    assert operator.drifted() == [] and not operator.export()["changed"]

    operator.console(f"{provider}_listener", port=80, name="other")
    assert len(operator.drifted(src="fresh")) == 1
    other = issue("*.example.com", "example.org", with_rsa=True, days=200)  # no renewal
    [bound] = operator.console(f"{provider}_listener", port=443, certificates=[other.entry])["certificates"]
    assert any("443" in one for one in operator.drifted())
    operator.export()
    assert operator.read("https.yml")["listener"]["certificates"] == [{"id": bound["id"]}] and operator.drifted() == []


@pytest.mark.parametrize(
    ("provider", "module", "edit"),
    [
        (
            "clb",
            "clb_forward_rule",
            {"listener": 80, "domain": "shop.example.com", "url": "/", "redirect": False, "min_serving": 0},
        ),
        ("ucloud_alb", "ucloud_alb_listener", {"port": 80, "redirect_port": False, "strict": False}),
    ],
)
def test_drift_sees_a_removed_redirect(operator, provider, module, edit):
    operator.example(provider)
    operator.apply()
    operator.console(module, **edit)
    assert ["'80'" in one for one in operator.drifted()] == [True]


def test_drift_on_an_export_sees_an_added_redirect(operator):
    operator.example("clb")
    operator.apply()
    operator.export(src="fresh", provider="clb", load_balancer="shop")
    assets = {"listener": 443, "domain": "shop.example.com", "url": "/assets/v2"}
    operator.console("clb_forward_rule", **assets, redirect={"listener": 443, "url": "/"})
    assert ["'443'" in one for one in operator.drifted(src="fresh")] == [True]
    operator.apply(src="fresh")
    assert operator.drifted(src="fresh") == []


def test_a_new_listener_under_several_spellings_is_made_once_and_can_be_deleted(operator):
    [balancer] = operator.console("bmlb_load_balancer_info")["load_balancers"]
    operator.file("a.yml", "plain", load_balancer=balancer["id"], rules=[RULE])
    operator.file("b.yml", {"port": 80, "protocol": "http", "name": "plain"})
    assert [change.get("kind") for change in operator.apply()["changes"]] == ["listener", None]
    (operator.folder / "a.yml").unlink()
    assert succeeded(operator.step("plan", purge=True, purge_scope="listener"))["changes"] == []
    operator.file("b.yml", {"port": 80, "state": "absent", "force": True})
    assert operator.drifted() and operator.apply(purge=True)["backup_file"]
    assert operator.listeners("bmlb") == {} and operator.drifted() == []


def test_a_run_that_leaves_out_a_redirects_target_writes_nothing(operator):
    operator.example("ucloud_alb")
    plan = operator.step("plan", listener=80)
    assert plan["failed"] and "port 443, which this run leaves out" in plan["msg"]


def redirected(operator, **paths):
    """A site in which each port has a rule that serves, or that redirects to the same path on another port."""
    for name, rules in paths.items():
        entries = [RULE | {"url": url} | ({"redirect": {"listener": to}} if to else {}) for url, to in rules.items()]
        operator.file(f"{name}.yml", {"port": int(name[1:]), "protocol": "http"}, "clb", rules=entries)


def urls(operator):
    return {port: [rule["url"] for rule in one["rules"]] for port, one in operator.listeners("clb").items()}


def test_listeners_that_wait_for_each_other_are_refused(operator):
    redirected(operator, p80={"/a": None, "/b": 81}, p81={"/a": 80, "/b": None})
    plan = operator.step("plan")
    assert plan["failed"] and "each wait for another" in plan["msg"] and operator.listeners("clb") == {}


def test_a_path_and_its_redirect_are_renamed_in_one_plan_and_taken_back_in_one(operator):
    redirected(operator, p80={"/old": 81}, p81={"/": None, "/old": None})
    operator.apply()
    redirected(operator, p80={"/new": 81}, p81={"/": None, "/new": None})
    result = operator.apply(purge=True)
    assert urls(operator) == {80: ["/new"], 81: ["/", "/new"]} and operator.drifted() == []
    assert [(part["listener"], part["summary"]["deleted"]) for part in result["results"]] == [("81", 1), ("80", 1)]
    succeeded(operator.step("roll_back", planned(operator.step("plan_rollback"))))
    assert urls(operator) == {80: ["/old"], 81: ["/", "/old"]}


def test_the_deletes_that_had_to_wait_stay_pending_if_the_run_stops(operator):
    redirected(operator, p80={"/old": 81}, p81={"/old": None})
    operator.apply()
    redirected(operator, p80={"/new": 81}, p81={"/new": None})
    operator.sandbox.inject("read_only", action="ManualRewrite")
    result = operator.step("apply", planned(operator.step("plan", purge=True)), purge=True)
    assert result["failed"] and [change["status"] for change in result["results"][0]["changes"]] == ["done", "pending"]
    assert "/old" in urls(operator)[81] and "Not finished" in result["msg"]


def test_an_export_keeps_a_waiting_renewal_and_adds_no_id_where_a_hook_renews(operator):
    operator.file("a.yml", {"port": 443, "name": "web", "certificates": [FILES]}, rules=[RULE])
    operator.apply()
    operator.console("bmlb_listener", port=443, name="renamed")
    operator.issue(days=200)
    operator.export(src="site/a.yml")
    listener = operator.read("a.yml")["listener"]
    assert (listener["name"], listener["certificates"]) == ("renamed", [FILES])
    operator.file("a.yml", {"port": 443}, rules=[RULE])
    operator.export()
    assert "certificates" not in operator.read("a.yml")["listener"]
    operator.export(src="site/new.yml", load_balancer="shop", listener=443)
    assert "listener" not in operator.read("new.yml")


def test_with_sni_an_export_pins_no_rule_to_a_certificate_from_a_file(operator):
    operator.file("a.yml", {"port": 443, "sni": True, "certificates": [FILES]}, "clb", rules=[RULE])
    operator.apply()
    operator.export()
    assert "certificate_id" not in str(operator.read("a.yml")) and operator.drifted() == []
    assert operator.read("a.yml")["listener"]["certificates"] == [FILES]


def test_a_key_in_a_file_stays_there_and_is_shown_nowhere(operator):
    operator.file("a.yml", {"port": 443, "certificates": [operator.issued.entry]}, rules=[RULE])
    (operator.folder / "a.yml").chmod(0o600)
    applied = operator.apply()
    operator.console("bmlb_forward_rule", listener=443, **RULE | {"url": "/new"})
    exported = operator.export()
    assert exported["changed"] and operator.read("a.yml")["listener"]["certificates"] == [operator.issued.entry]
    assert (operator.folder / "a.yml").stat().st_mode & 0o777 == 0o600
    with pytest.raises(RefusalError, match="key_file") as refused:
        tidy("site/a.yml")
    assert not operator.issued.shows_key_in(f"{applied} {exported} {refused.value}")


def test_tidy_keeps_the_mapping_without_reading_its_files(operator):
    listener = {"port": 443, "http2": True, "certificates": [{"cert_file": "gone.pem"}], "client_ca": False}
    operator.file("a.yml", listener, rules=[RULE])
    assert tidy("site/a.yml")["listener"] == listener


@pytest.mark.parametrize(("provider", "words"), [("bmlb", "Only rules are exported"), ("clb", "only the ids")])
def test_keys_that_may_not_read_certificates_still_export_rules(operator, monkeypatch, provider, words):
    operator.file("a.yml", {"port": 443, "certificates": [FILES]}, provider, rules=[RULE])
    operator.apply()

    def deny(*arguments):
        raise CloudError("DescribeCertificate", Explanation(ErrorKind.DENIED, NOT_PERMITTED))

    monkeypatch.setattr(ListenerApi, "certificate", deny)
    source = {"src": "fresh", "provider": provider, "load_balancer": "shop"}
    assert words in notes(operator.step("export", **source))
    operator.export(**source)
    assert len(operator.read("../fresh/shop-443.yml")["rules"]) == 1
    operator.export()
    assert operator.read("a.yml")["listener"]["certificates"] == [FILES]
    # CLB tells of mutual TLS without its store. BMLB's listeners cannot be read at all.
    target = {"src": "moved", "target_load_balancer": "shop", "target_certificates": [{"id": "stored"}]}
    target["target_provider"] = "ucloud_alb"
    migration = operator.step("migrate", **source | target)
    assert bool(migration.get("failed")) is (provider == "bmlb")


@pytest.mark.parametrize(("source", "target"), [("clb", "ucloud_alb"), ("ucloud_alb", "clb")])
def test_a_whole_balancer_moves_with_its_redirect(operator, source, target):
    operator.example(source)
    operator.apply()
    hosts = {f"{kind}-web0000{number}": f"10.0.0.{number}" for kind in ("ins", "uhost") for number in (1, 2)}
    default = "default.invalid" if target == "clb" else None
    conversion = operator.migrate(source, target, target_backends=hosts, target_default_domain=default)
    moved = operator.listeners(target)
    assert verdicts(conversion)[80] == "changed" and "redirect" in json.dumps(moved[80])
    assert len(moved[443]["certificates"]) == 1 and operator.drifted(src="moved") == []
    assert (
        operator.read("../moved/shop-443.yml")["listener"]["certificates"][0]["key_file"] == "../site/tls/privkey.pem"
    )


def test_a_migration_asks_for_certificates_the_client_ca_and_default_domains(operator):
    (operator.folder / "ca.pem").write_text(authority().leaf)
    listener = {"port": 443, "certificates": [FILES], "client_ca": {"cert_file": "ca.pem"}}
    operator.file("a.yml", listener, rules=[RULE, RULE | {"domain": "www.example.com"}])
    operator.file("b.yml", {"port": 80, "protocol": "http"}, rules=[RULE | {"domain": "blog.example.com"}])
    operator.apply()
    for certificates, words in (
        (None, "has none for the HTTPS listener on port 443"),
        ({444: [FILES]}, "names port 444"),
        ([operator.issued.entry], "cannot be text"),
        ([FILES], "cannot be read"),
    ):
        assert words in operator.migrate("bmlb", "clb", target_certificates=certificates)["msg"]
    assert not (operator.folder / "../moved").exists()

    authority_file = {"cert_file": "site/ca.pem"}
    for target, client_ca in (("clb", None), ("ucloud_alb", authority_file)):
        conversion = operator.migrate("bmlb", target, target_client_ca=client_ca, src=f"to-{target}")
        assert verdicts(conversion) == {80: "same", 443: "impossible"} and "mutual TLS" in report(conversion)
        assert not (operator.folder / f"../to-{target}/shop-443.yml").exists()
    assert operator.migrate("bmlb", "clb", target_client_ca=authority_file)["ports_without_default_domain"] == [443]
    operator.migrate("bmlb", "clb", target_client_ca={443: authority_file}, target_default_domain="www.example.com")
    assert operator.listeners("clb")[443]["client_ca"] and len(operator.listeners("clb")) == 2
    assert verdicts(operator.migrate("bmlb", "ucloud_alb", target_client_ca=False))[443] == "changed"
