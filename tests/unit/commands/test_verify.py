# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The verify action tells the sandbox's readings apart, and leaves the load balancer as it found it."""

from __future__ import annotations

import json
import re
import subprocess

import pytest
from l7lb_sandbox.options import DEFAULTS, FLAGS, READINGS

from ansible_collections.l7lb.cloud.plugins.plugin_utils._verify import operation, report
from ansible_collections.l7lb.cloud.plugins.plugin_utils._verify.listener import TemporaryListener
from ansible_collections.l7lb.cloud.plugins.plugin_utils._verify.probes import Probe
from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper
from ansible_collections.l7lb.cloud.tests.unit.support.roles import ways

PAGE = (ROOT / "docs/assumptions.md").read_text()
NAMES = re.findall(r"^\| `(\w+)` \|", PAGE, re.MULTILINE)
# The whole run covers API 2.0 for what the two share.
SERVICES = {"BMLB": ["bmlb3"], "CLB": ["clb"], "UCloud": ["ucloud_alb"]}
SERVICES["Tencent"] = SERVICES["BMLB"] + SERVICES["CLB"]
SERVICES["BMLB, UCloud"] = SERVICES["BMLB"] + SERVICES["UCloud"]
SERVICES["all"] = SERVICES["Tencent"] + SERVICES["UCloud"]
ONE_API = {"backend_writes": ["bmlb2"]}
CASES = [
    (api, name, reading)
    for name, service in re.findall(r"^\| `(\w+)` \| (\w+(?:, \w+)?) \|", PAGE, re.MULTILINE)
    for api in ONE_API.get(name, SERVICES[service])
    for reading in ((False, True) if name in FLAGS else READINGS[name])
]
CREATES = {"bmlb2": "CreateBmForwardRules", "bmlb3": "CreateL7Rules", "clb": "CreateRule", "ucloud_alb": "CreateRule"}


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def only(monkeypatch):
    """Leave out all other probes, to save time."""

    def keep(cloud, *names, **more):
        probes = {name: operation.PROBES[cloud.provider][name] for name in names}
        monkeypatch.setitem(operation.PROBES, cloud.provider, probes | more)

    return keep


def verify(cloud, check=False, defaults=None, **variables):
    connection = {name: value for name, value in cloud.connection.items() if name != "load_balancer"}
    usual = {"provider": cloud.provider, "load_balancer": "shop", "connection": connection, "verify_confirm": "shop"}
    usual |= {"verify_backend": "10.0.0.5:8080", "verify_keep_listener": True}
    given = {name: value for name, value in (usual | variables).items() if value is not None}
    cloud.sandbox.calls.clear()
    return steps.step("verify", given, defaults, check_mode=check)


def listeners(cloud):
    return {one["port"]: one for one in cloud.sandbox.state()["load_balancers"][0]["listeners"]}


def assert_cleared(cloud, before, result):
    after = listeners(cloud)
    if cloud.api == "bmlb2":
        assert after.pop(18080)["rules"] == [] and result["left"].endswith("with no rules")
    else:
        assert result["left"] is None
    assert after == before


def stored_certificates(cloud):
    files = [issue(name).entry for name in ("a.com", "b.com", "c.com")]
    return [one["id"] for one in succeeded(cloud.run("listener", port=8443, certificates=files))["certificates"]]


@pytest.mark.slow
@pytest.mark.parametrize(("api", "name", "reading"), CASES)
def test_each_reading_is_told_from_the_others(start_cloud, only, api, name, reading):
    cloud = start_cloud(api)
    cloud.seed(task_seconds=0.1, **{name: reading})
    only(cloud, name)
    ids = stored_certificates(cloud) if name == "new_default_certificate" else None
    if name == "failed_create":
        cloud.sandbox.inject("failed_task", action=CREATES[api])
    before = listeners(cloud)
    result = succeeded(verify(cloud, verify_certificates=ids))
    found = result["assumptions"][name]
    assert found["reading"] == str(reading).lower(), found
    assert found["verdict"] == ("held" if reading == DEFAULTS[name] else "other reading")
    assert_cleared(cloud, before, result)


@pytest.mark.slow
@pytest.mark.parametrize(("api", "choice"), [("bmlb2", 1), ("bmlb3", 0), ("clb", 0), ("ucloud_alb", 1)])
def test_a_whole_run_reports_every_assumption_and_touches_nothing_else(start_cloud, tmp_path, api, choice):
    cloud = start_cloud(api)
    options = {name: (*READINGS.get(name, (False, True)),)[choice] for name in report.DEFAULT_READINGS}
    cloud.seed([cloud.rule("a.com", "/", [1])], task_seconds=0.1, **options)
    before = listeners(cloud)
    result = succeeded(verify(cloud, report_file="report.md"))
    assert_cleared(cloud, before, result)
    writes = json.dumps([call for call in cloud.sandbox.calls if call["write"]], default=str)
    assert "l7lb-verify" in writes and not any(one["id"] in writes for one in before.values())

    text, found = (tmp_path / "report.md").read_text(), result["assumptions"]
    assert set(re.findall(r"`(\w+)`[ ,.]", text)) - {one["reading"] for one in found.values()} == set(NAMES)
    assert "sandbox-" not in text + json.dumps(result)
    readings = {name: one["reading"] for name, one in found.items() if one["reading"]}
    assert len(readings) >= 7 and readings == {name: str(options[name]).lower() for name in readings}
    assert not re.search("A call that it needs failed|A reply was not", text), text
    # The sandbox deletes a rule that is in a redirect, and has no ranges for UCloud's timers.
    lenient = {"clb": ["delete_in_redirect"], "ucloud_alb": ["health_ranges"]}.get(api, [])
    assert [name for name, one in found.items() if one["verdict"] == "other reading" and not one["reading"]] == lenient


def test_an_assumption_that_is_wrong_is_named(start_cloud, only):
    cloud = start_cloud("clb")
    cloud.seed(rule_quota=70)
    only(cloud, "default_quotas", "colon_in_path")
    error = {"Code": "InvalidParameter", "Message": "no | <b>colon</b> for sandbox-secret"}
    tamper(cloud, "CreateRule", lambda _body: {"Response": {"Error": error}})
    result = succeeded(verify(cloud))
    assert "Not as the collection assumes: default_quotas, colon_in_path." in result["msg"]
    with open(result["report_file"]) as file:
        text = file.read()
    assert r"no \| \<b\>colon" in text and "sandbox-secret" not in text + json.dumps(result)


def test_what_needs_a_spare_or_a_slow_task_is_not_tried(start_cloud, only):
    cloud = start_cloud("clb")
    only(cloud, "target_batches", "visible", "busy_signal")
    found = succeeded(verify(cloud, verify_backend=None))["assumptions"]
    assert {one["verdict"] for one in found.values()} == {"not tried"}
    assert "forward_rules_verify_backend" in found["target_batches"]["evidence"]


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"verify_confirm": None}, "on port 18080"),
        ({"verify_confirm": True}, "set this to its name, 'shop'"),
        ({"verify_keep_listener": None}, "API 2.0 cannot delete a listener"),
        ({"verify_keep_listener": "false"}, "API 2.0 cannot delete a listener"),
        ({"verify_port": 443}, "port 443 has a listener"),
        ({"verify_port": "0"}, "from 1 to 65535"),
        ({"verify_backend": "10.0.0.5"}, "with a port"),
        ({"verify_certificates": [{"key": "k"}]}, "ids of stored certificates"),
        ({"load_balancer": None}, "Set forward_rules_load_balancer"),
        ({"report_file": "no/such/folder.md"}, "cannot be written"),
        ({"defaults": {"timeout": "soon"}}, "timeout must be a single value"),
    ],
)
def test_refused_before_any_write(start_cloud, variables, words):
    cloud = start_cloud("bmlb2")
    result = verify(cloud, **variables)
    assert result["failed"] and words in result["msg"] and cloud.writes == [], result


def test_check_mode_only_says_what_it_would_do(cloud, tmp_path):
    cloud.seed(listener={"port": 18080, "name": "l7lb-verify-12345678"})
    result = verify(cloud, True, cloud.connection, connection=None, load_balancer=None, verify_confirm=None)
    assert "would create" in succeeded(result)["msg"] and "on port 18081" in result["msg"]
    assert cloud.writes == [] and not list(tmp_path.iterdir())


def test_it_cleans_up_after_a_write_whose_reply_is_lost(cloud, only):
    only(cloud, "shuffle", "unknown_ids")
    before = listeners(cloud)
    cloud.sandbox.inject("lost_reply", action=CREATES[cloud.api], at=2)
    result = verify(cloud)
    assert result["failed"] and "stopped early" in result["msg"]
    assert result["assumptions"]["unknown_ids"]["verdict"] == "not tried"
    assert_cleared(cloud, before, result)


@pytest.mark.parametrize("api", ["bmlb3", "clb", "ucloud_alb"])
def test_it_cleans_up_a_listener_whose_creation_lost_its_reply(start_cloud, only, api):
    cloud = start_cloud(api)
    cloud.seed(task_seconds=5)
    only(cloud, "empty_lists")
    before = listeners(cloud)
    cloud.sandbox.inject("lost_reply", writes_only=True)
    result = verify(cloud)
    cloud.clock.sleep(60)
    assert result["changed"]
    assert_cleared(cloud, before, result)


def test_a_port_that_is_taken_meanwhile_is_left_alone(start_cloud, only, monkeypatch):
    cloud = start_cloud("clb")
    only(cloud, "empty_lists")
    monkeypatch.setattr(TemporaryListener, "_choose_port", lambda _self, _wanted: 80)
    result = verify(cloud)
    assert result["failed"] and "someone else" in result["msg"] and cloud.writes == []


def test_it_cleans_up_when_it_is_interrupted(start_cloud, only):
    def interrupt(_bench):
        raise KeyboardInterrupt

    cloud = start_cloud("clb")
    only(cloud, "shuffle", visible=Probe(interrupt))
    with pytest.raises(KeyboardInterrupt):
        verify(cloud)
    assert listeners(cloud).keys() == {80, 443}


def test_it_says_what_it_could_not_delete(start_cloud, only):
    cloud = start_cloud("clb")
    only(cloud, "colon_in_path")
    cloud.sandbox.inject("read_only", action="DeleteRule", times=0)
    result = verify(cloud)
    assert result["failed"] and result["left"] in result["msg"]
    assert listeners(cloud)[18080]["id"] in result["left"] and "example.com /a:b" in result["left"]


def leave_a_listener(cloud, monkeypatch):
    """As a run does that is killed before its cleanup."""
    with monkeypatch.context() as patch:
        patch.setattr(TemporaryListener, "clear", lambda _self: None)
        verify(cloud)
    assert len(listeners(cloud)[18080]["rules"]) >= 3


def test_the_next_run_clears_a_leftover(cloud, only, monkeypatch):
    only(cloud, "empty_lists", "shuffle")
    before = listeners(cloud)
    leave_a_listener(cloud, monkeypatch)
    assert "an earlier run left" in verify(cloud, verify_port=9000)["msg"] and cloud.writes == []
    result = succeeded(verify(cloud))
    assert result["assumptions"]["empty_lists"]["reading"] == "list"
    assert_cleared(cloud, before, result)


def test_a_leftover_that_someone_uses_is_left_alone(cloud, only, monkeypatch):
    only(cloud, "shuffle")
    leave_a_listener(cloud, monkeypatch)
    cloud.apply(listener=18080, **cloud.rule("a.com", "/", [1]))
    result = verify(cloud)
    assert result["failed"] and "verify did not make: a.com" in result["msg"] and cloud.writes == []


def test_so_is_one_whose_catch_all_serves(start_cloud, only, monkeypatch):
    cloud = start_cloud("ucloud_alb")
    only(cloud, "shuffle")
    leave_a_listener(cloud, monkeypatch)
    cloud.apply(listener=18080, domain="_", backends=[cloud.host(1)])
    assert "verify did not make: _" in verify(cloud)["msg"] and cloud.writes == []


def rewrite(cloud, action, change, sent=""):
    """Change the fields of the replies to those calls whose parameters hold the text 'sent'."""

    def changed(body):
        if sent not in json.dumps(cloud.sandbox.calls[-1]["params"]):
            return body
        return {"Response": change(body["Response"])} if "Response" in body else change(body)

    tamper(cloud, action, changed)


def as_refused(_fields):
    return {"Error": {"Code": "InvalidParameter", "Message": "not here"}}


def without(name):
    """A change that takes a field out, at any depth."""

    def strip(value):
        if isinstance(value, dict):
            return {key: strip(inner) for key, inner in value.items() if key != name}
        return list(map(strip, value)) if isinstance(value, list) else value

    return strip


def finding(cloud, only, name, **variables):
    """The verdict and evidence of one probe, in a run that ends well and clears up."""
    only(cloud, name)
    before = listeners(cloud)
    result = succeeded(verify(cloud, **variables))
    assert_cleared(cloud, before, result)
    return "{verdict}: {evidence}".format(**result["assumptions"][name])


@pytest.mark.parametrize(
    ("api", "name", "action", "sent", "start"),
    [
        ("bmlb3", "widest_grammar", "CreateL7Rules", "prefix", "other reading: The url ^~/prefix was refused"),
        ("clb", "regex_characters", "CreateRule", "", r"other reading: The url ~^/(a|b)[0-9]+\.x$ was refused"),
        ("clb", "shared_domains", "CreateRule", "/second", "other reading: A second path with both names"),
        ("clb", "check_type_read_back", "CreateRule", "", "not tried: A call that it needs failed"),
        ("clb", "busy_signal", "CreateRule", "/second", "not tried: A call that it needs failed"),
    ],
)
def test_a_refusal_counts_only_against_the_assumption_that_it_is_about(
    start_cloud, only, api, name, action, sent, start
):
    cloud = start_cloud(api)
    rewrite(cloud, action, as_refused, sent)
    found = finding(cloud, only, name)
    assert found.startswith(start) and "not here" in found, found


def test_a_missing_permission_is_not_taken_for_a_refusal_of_the_url(start_cloud, only):
    cloud = start_cloud("clb")
    cloud.sandbox.inject("read_only", action="CreateRule")
    assert finding(cloud, only, "colon_in_path").startswith("not tried: A call that it needs failed")


@pytest.mark.parametrize(
    ("api", "name", "action", "change", "expected"),
    [
        ("clb", "omitted_on_modify", "DescribeListeners", without("HealthNum"), "not tried: The threshold of"),
        ("clb", "redirect_code_zero", "DescribeListeners", without("RewriteTarget"), "not tried: No code of 0 was"),
        ("ucloud_alb", "omitted_on_modify", "DescribeRules", without("Pass"), "not tried: Pass did not read back"),
        ("ucloud_alb", "new_targets", "DescribeListeners", without("Targets"), "not tried: A new target was accepted"),
        ("ucloud_alb", "error_codes", "UpdateTargets", lambda _fields: {"RetCode": 0}, "not tried: An update of a"),
        (
            "ucloud_alb",
            "unknown_ids",
            "DescribeRules",
            lambda fields: fields | {"Rules": fields["Rules"] or [{"RuleId": "rule-1"}]},
            "not tried: DescribeRules ignored the made-up id",
        ),
    ],
)
def test_a_reply_that_cannot_tell_gives_no_verdict(start_cloud, only, api, name, action, change, expected):
    cloud = start_cloud(api)
    rewrite(cloud, action, change)
    found = finding(cloud, only, name, wait_timeout=2)
    assert found.startswith(expected), found


def test_a_link_that_goes_with_a_rules_old_url_is_the_other_reading(start_cloud, only):
    cloud = start_cloud("clb")
    rewrite(cloud, "DescribeListeners", lambda one: without("RewriteTarget")(one) if "/moved" in str(one) else one)
    only(cloud, "redirect_keeps")
    found = verify(cloud)["assumptions"]["redirect_keeps"]
    assert (found["verdict"], found["evidence"]) == ("other reading", "A rule lost its link when its url changed.")


def test_a_domain_is_renamed_with_the_spares_that_are_given(start_cloud, only):
    cloud = start_cloud("clb")
    bare = finding(cloud, only, "domain_rename_keeps", verify_backend=None)
    assert bare.startswith("held: ") and "default flag. " in bare, bare
    [stored] = succeeded(cloud.run("listener", port=8443, certificates=[issue("a.com").entry]))["certificates"]
    full = finding(cloud, only, "domain_rename_keeps", verify_certificates=[stored["id"]])
    assert full.startswith("held: ") and "backend, certificate. " in full, full


@pytest.mark.parametrize(
    ("field", "name"),
    [("DefaultServer", "default_domain"), ("HttpCheckDomain", "health_domain"), ("Targets", "backends")],
)
def test_what_a_rename_loses_is_named(start_cloud, only, field, name):
    cloud = start_cloud("clb")
    rewrite(cloud, "Describe", lambda one: one if "parked" in str(one) else without(field)(one))
    only(cloud, "domain_rename_keeps")
    found = verify(cloud)["assumptions"]["domain_rename_keeps"]
    assert found["verdict"] == "other reading" and found["evidence"].endswith(f": {name}."), found


def test_a_domain_that_stays_parked_is_cleared(start_cloud, only):
    cloud = start_cloud("clb")
    cloud.sandbox.inject("read_only", action="ModifyDomainAttributes")
    assert finding(cloud, only, "domain_rename_keeps").startswith("not tried: A call that it needs failed")


@pytest.mark.parametrize("api", ["bmlb2", "bmlb3", "clb"])
def test_a_path_is_made_a_firm_prefix_in_place(start_cloud, only, api):
    assert finding(start_cloud(api), only, "firm_prefix").startswith("held: /a became ^~/a with its id.")


@pytest.mark.parametrize("in_git", [False, True])
@pytest.mark.parametrize("fault", [None, "stuck_task"])
def test_it_leaves_nothing_open_in_the_store(start_cloud, only, tmp_path, monkeypatch, fault, in_git):
    cloud = start_cloud("clb")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    if in_git:
        subprocess.run(["git", "init", "-q", "--bare", tmp_path / "remote"], check=True)
        monkeypatch.setenv("L7LB_STORE", f"git+file://{tmp_path}/remote")
    only(cloud, "domain_rename_keeps")
    if fault:
        cloud.sandbox.inject(fault, action="DeleteListener")
    result = verify(cloud, wait_timeout=2)
    assert result["failed"] == bool(fault), result["msg"]
    records = list(tmp_path.glob("state/**/runs/*.json"))
    assert records and all("listener of verify" in path.read_text() for path in records)
    assert not list(tmp_path.glob("state/**/unfinished/*"))
    assert not any(one.get("holds") for one in cloud.info()["listeners"])


def test_a_create_whose_task_fails_says_nothing_of_when_rules_show(start_cloud, only):
    cloud = start_cloud("clb")
    cloud.sandbox.inject("failed_task", action="CreateRule")
    assert finding(cloud, only, "visible") == "not tried: The cloud task of a plain create failed."


def test_a_rule_that_is_accepted_and_never_listed_gives_no_verdict(start_cloud, only):
    cloud = start_cloud("clb")
    rewrite(cloud, "Describe", without("Rules"))
    expected = "not tried: The rule for /a did not read back after a write that was accepted."
    assert finding(cloud, only, "shuffle") == expected


@pytest.mark.parametrize(
    ("name", "fault", "action", "cause"),
    [
        ("visible", "stuck_task", "CreateRule", "did not end within wait_timeout"),
        ("target_batches", "lost_reply", "BatchRegisterTargets", "BatchRegisterTargets"),
        ("empty_lists", "read_only", "CreateListener", "creating the listener 'l7lb-verify-"),
    ],
)
def test_a_write_in_doubt_or_no_listener_stops_the_run(start_cloud, only, name, fault, action, cause):
    cloud = start_cloud("clb")
    only(cloud, name, "colon_in_path")
    cloud.sandbox.inject(fault, action=action)
    result = verify(cloud, wait_timeout=2)
    stop = result["msg"].splitlines()[1]
    assert result["failed"] and stop.startswith("The run stopped early") and cause in stop, stop
    assert {result["assumptions"][one]["evidence"] for one in (name, "colon_in_path")} == {
        "The run did not get this far."
    }


def test_temporary_keys_are_tried_only_where_they_are_given(start_cloud, only, tmp_path):
    cloud = start_cloud("bmlb2")
    assert finding(cloud, only, "api2_role_keys").startswith("not tried: It needs temporary keys")
    cloud.seed()
    role, _name = ways(cloud, tmp_path)["assumed"]
    found = finding(cloud, only, "api2_role_keys", defaults=cloud.connection | role, connection=None)
    assert found == "held: Every call so far was signed with temporary keys."


def test_a_weight_change_by_address_needs_an_address_and_may_be_refused(start_cloud, only):
    cloud = start_cloud("bmlb2")
    by_id = finding(cloud, only, "weight_by_address", verify_backend="cpm-00000001:80")
    assert by_id == "not tried: It needs a spare backend that is given by its address."
    cloud.seed()
    rewrite(cloud, "Modify", lambda _fields: {"code": 4000, "codeDesc": "InvalidParameter", "message": "not here"})
    found = finding(cloud, only, "weight_by_address")
    assert found.startswith("other reading: A weight change by address was refused") and "not here" in found, found


def test_the_stores_leaf_is_tried_on_a_certificate_that_it_has(start_cloud, only):
    cloud = start_cloud("ucloud_alb")
    ids = stored_certificates(cloud)
    held = finding(cloud, only, "leaf_in_store", verify_certificates=ids)
    assert held == f"held: The store gave the leaf of {ids[0]}."
    lacking = finding(cloud, only, "leaf_in_store", verify_certificates=["ssl-gone"])
    assert lacking == "not tried: The store lacks the first of forward_rules_verify_certificates."


def test_a_binding_that_never_shows_gives_no_verdict(start_cloud, only):
    cloud = start_cloud("bmlb2")
    rewrite(cloud, "Describe", without("rsList"))
    found = finding(cloud, only, "backend_writes", wait_timeout=2)
    assert found.startswith("not tried: ") and found.endswith("was accepted, and did not show."), found


def test_without_requests_it_says_what_to_install(start_cloud, monkeypatch):
    cloud = start_cloud("clb")
    monkeypatch.setattr("ansible_collections.l7lb.cloud.plugins.module_utils._tasks.operation.HAS_REQUESTS", False)
    result = verify(cloud)
    assert result["failed"] and "package requests is missing" in result["msg"] and cloud.sandbox.calls == []
