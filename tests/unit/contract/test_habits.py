# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plays that are checked or run twice, files that cannot serve, and hints that must not lead astray."""

from __future__ import annotations

import json
import os
import stat

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._config.values import Record
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.dialect import CLB
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded

FILES = ["backup_file", "log_file", "weights_file"]


@pytest.fixture
def drain(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1, 2])])
    return lambda **options: cloud.run("backend", state="drained", **cloud.host(1), **options)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "records").mkdir()
    return tmp_path / "records"


def test_check_mode_binds_a_host_to_a_rule_that_an_earlier_task_would_create(cloud):
    bind = {"state": "present", "listener": 443, **cloud.rule("new.com", "/"), **cloud.host(1)}
    result = succeeded(cloud.run("backend", check=True, **bind))
    assert result["changed"] and cloud.writes == []
    assert "no rule is new.com" in notes(result) and "earlier task" in notes(result)
    result = cloud.run("backend", **bind)
    assert result["failed"] and not result["changed"] and "no rule is new.com" in result["msg"]


def test_a_teardown_is_quiet_the_second_time(cloud):
    cloud.seed([cloud.rule("a.com", "/", [1, 2])])
    rule = cloud.rule("a.com", "/")
    for is_first in (True, False):
        unbound = succeeded(cloud.run("backend", state="absent", **rule, **cloud.host(1)))
        removed = cloud.apply(state="absent", **rule)
        assert (unbound["changed"], removed["changed"]) == (is_first, is_first)
    assert unbound["notes"] == []


def test_unbinding_from_a_mistyped_domain_says_that_the_host_stays(cloud):
    cloud.seed([cloud.rule("a.com", "/", [1, 2])])
    unbind = {"state": "absent", "domain": "typo.com", **cloud.host(1)}
    result = succeeded(cloud.run("backend", **unbind))
    assert not result["changed"] and "no rule is typo.com" in notes(result) and "stays in a.com" in notes(result)
    assert "no rule is typo.com" in cloud.run("backend", require_bound=True, **unbind)["msg"]


@pytest.mark.parametrize("option", FILES)
def test_check_mode_refuses_the_files_that_a_real_run_does(cloud, drain, folder, option):
    for path in (folder / "no/such/file", folder, folder / ("x" * 300)):
        checked, real = drain(check=True, **{option: path}), drain(**{option: path})
        assert checked.get("failed") and checked["msg"] == real["msg"] and option in real["msg"]
        assert not real["changed"] and cloud.writes == []
    assert succeeded(drain(check=True, **{option: folder / "good"}))["changed"]
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize("option", ["backup_file", "weights_file"])
def test_what_is_not_a_regular_file_is_refused_and_left_alone(cloud, drain, folder, option):
    os.mkfifo(folder / "pipe")
    for check in (True, False):
        assert "not a regular file" in drain(check=check, **{option: folder / "pipe"})["msg"]
    assert cloud.writes == [] and [stat.S_ISFIFO(path.stat().st_mode) for path in folder.iterdir()] == [True]


def test_the_log_may_be_a_pipe(cloud, drain, folder):
    os.mkfifo(folder / "pipe")
    with open(os.open(folder / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        succeeded(drain(check=True, log_file=folder / "pipe"))
        succeeded(drain(log_file=folder / "pipe"))
        assert [json.loads(line)["action"] for line in reader] == cloud.writes != []


def test_a_torn_last_line_of_the_log_is_ended_first(cloud, drain, folder):
    (folder / "log").write_text('{"version": 1, "ti')
    succeeded(drain(log_file=folder / "log"))
    torn, *lines = (folder / "log").read_text().splitlines()
    assert torn == '{"version": 1, "ti' and [json.loads(line)["action"] for line in lines] == cloud.writes


@pytest.mark.parametrize("option", [*FILES, "ca_path", "profile"])
def test_a_nul_in_a_file_option_is_an_error(cloud, option):
    keys = dict.fromkeys(cloud.keys()) if option == "profile" else {}
    message = cloud.refused(**cloud.rule("a.com", "/"), **keys, **{option: "a\0b"})["msg"]
    assert option in message and "a\\x00b" in message


def test_a_nul_in_src_is_an_error(cloud):
    assert "null" in cloud.refused(src="a\0b")["msg"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_backend_listed_twice_is_shown_in_both_spellings(start_cloud, order):
    alb = start_cloud("ucloud_alb")
    alb.seed([alb.rule("a.com", "/", [1, 2])])
    message = alb.refused(**alb.rule("a.com", "/", [1, {"ip": "10.9.0.1", "port": 80}][::order]))["msg"]
    assert "uhost-00000001:80" in message and "10.9.0.1:80" in message


@pytest.mark.parametrize("api", ["bmlb3", "clb"])
@pytest.mark.parametrize(
    ("url", "hint"), [("^/api/*", "write /api/."), ("/api/*", "write /api/."), ("^/v[12]/", "write ~^/v[12]/.")]
)
def test_a_url_in_another_notation_gets_its_own_spelling(start_cloud, api, url, hint):
    result = start_cloud(api).refused(domain="a.com", url=url)
    assert hint in result["msg"] and "Add one" not in result["msg"] + notes(result)


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("httpCheckMethod", None),
        ("http_check_port", None),
        ("health_check_method", None),
        ("httpCheckPth", "httpCheckPath"),
        ("healthMethod", "health_method"),
        ("helth_timout", "health_timeout"),
    ],
)
def test_an_unknown_key_is_taken_only_for_one_that_it_misspells(key, meant):
    [(_place, message)] = Record(*CLB.settings).read({key: 1})[1]
    assert (f"Did you mean '{meant}'?" if meant else "Use balance_mode, ") in message
