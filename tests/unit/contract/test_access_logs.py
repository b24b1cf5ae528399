# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""access_log and max_moved: a plan weighed with logged requests."""

from __future__ import annotations

import gzip
import json
import tarfile

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._accesslog.reader import AccessLog
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes, succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.filters import report, rules_of


@pytest.fixture
def log(tmp_path):
    def write(hits, port=443, more=""):
        lines = []
        for url, count in hits.items():
            host, _slash, path = url.partition("/")
            fields = {"remote_addr": "198.51.100.7", "server_port": port, "http_host": host}
            lines += [json.dumps(fields | {"request": f"GET /{path}?token=hush{n} HTTP/1.1"}) for n in range(count)]
        (tmp_path / "access.log").write_text("\n".join([*lines, more]))
        return str(tmp_path / "access.log")

    return write


def test_the_share_is_reported_and_limited(cloud, log):
    cloud.seed([cloud.rule("*.a.com", "/", [1])])
    other_port = json.dumps({"server_port": "80", "http_host": "x.a.com", "uri": "/"})
    path = log({"x.a.com/cart": 3, "x.a.com/": 1, "y.a.com/": 121}, more=f"{other_port}\n198.51.100.7 torn")
    task = cloud.rule("x.a.com", "/", [2]) | {"access_log": path, "allow": ["gap"]}
    if cloud.provider == "ucloud_alb":
        task["match_mode"] = "wildcard"  # only then is it sure to outrank *.a.com
    for check in (True, False):
        refused = cloud.refused(**task, max_moved="3%", check=check)
        assert "moves 5 of the 126 requests" in refused["msg"] and "set max_moved: 3.97." in refused["msg"]
    result = cloud.apply(**task, max_moved=3.97, diff=True)
    assert result["changed"] and result["moved_share"] == refused["moved_share"] == 3.2
    assert sum(move["hits"] for move in result["moves"]) == 4 and "1 line had no readable" in notes(result)
    counts = {"requests": 125, "moved": 4, "doubtful": 0, "skipped": 1, "other_ports": 1, "truncated": False}
    assert result["logged"] == counts | {"other_balancers": 0}
    for text in (result["diff"]["prepared"], report(result)):
        assert "This moves 3.2% of the requests in this log" in text and "do not prove a rule unused" in text
    assert "(4 hits)" in report(result)
    assert "hush" not in json.dumps([result, refused]) and "198.51" not in json.dumps([result, refused])
    assert cloud.quiet(**task, max_moved=0)["moved_share"] == 0


def test_the_share_counts_what_moves_does_not_list(start_cloud, log):
    cloud = start_cloud("bmlb3")
    rules = rules_of(*(f"d{n % 3}.com /p{n}/" for n in range(120)))
    cloud.seed(rules)
    path = log({f"d{n % 3}.com/p{n}/": 1 for n in range(120)})
    result = cloud.apply(rules=rules, state="absent", access_log=path, check=True)
    assert result["moved_share"] == 100 and [move["hits"] for move in result["moves"]] == [1] * 100


def test_a_doubt_counts_as_moved_only_if_the_plan_has_a_part_in_it(start_cloud, log):
    cloud = start_cloud("clb")
    cloud.seed(rules_of("a.com ~^/img", "a.com ~^/v", "a.com ~js$"))
    path = log({"a.com/img/a.png": 1, "a.com/v/a.js": 2, "a.com/unserved.png": 1})
    result = cloud.refused(domain="a.com", url="~png$", access_log=path, max_moved=0)
    assert result["moved_share"] == 25 and "counting 1 in doubt" in result["msg"]


def test_a_log_of_another_listener_proves_nothing(start_cloud, log):
    cloud = start_cloud("clb")
    cloud.seed([cloud.rule("a.com", "/", [1])])
    task = cloud.rule("a.com", "/x", [1]) | {"access_log": log({"a.com/": 1}, port=80)}
    assert "has no request for port 443" in cloud.refused(**task, max_moved=50)["msg"]
    result = cloud.apply(**task)
    assert result["moved_share"] is None and "cannot tell how many move" in report(result)
    assert cloud.apply(**task | cloud.rule("a.com", "/x", [2]), max_moved=0)["moved_share"] == 0


@pytest.mark.parametrize(
    ("content", "options", "field"),
    [
        (None, {"max_moved": 5}, "max_moved"),
        (None, {"max_moved": 0, "access_log": ""}, "max_moved"),
        (None, {"max_moved": 5, "access_log": "/no/such/log"}, "access_log"),
        ("nothing to read", {}, "access_log"),
        ('::1 - - [x] "GET / HTTP/1.1" 200 1', {}, "access_log_host"),
        ('::1 - - [x] "GET / HTTP/1.1" 200 1', {"access_log_host": "a.com/x"}, "access_log_host"),
        ('::1 - - [x] "GET / HTTP/1.1" 200 1', {"access_log_host": "a.com", "max_moved": 101}, "max_moved"),
    ],
)
def test_bad_options_are_refused_before_any_request(start_cloud, log, content, options, field):
    cloud = start_cloud("clb")
    result = cloud.refused(
        domain="a.com", url="/", **options, **({"access_log": log({}, more=content)} if content else {})
    )
    assert [problem["field"] for problem in result["problems"]] == [field] and not cloud.sandbox.calls


def test_the_log_is_read_once_and_the_first_write_rests_on_a_later_read(cloud, log, monkeypatch):
    cloud.seed([cloud.rule("*.a.com", "/", [1])])
    calls_so_far, requests = [], AccessLog.requests

    def watched(*arguments):
        calls_so_far.append(len(cloud.sandbox.calls))
        return requests(*arguments)

    monkeypatch.setattr(AccessLog, "requests", watched)
    cloud.apply(
        rules=[cloud.rule(f"{name}.a.com", "/", [2]) for name in "xy"], access_log=log({"x.a.com/": 1}), allow=["gap"]
    )
    [calls] = calls_so_far
    assert cloud.writes and not cloud.sandbox.calls[calls]["write"]


def test_the_location_module_is_limited_too(bmlb, log):
    bmlb.seed([bmlb.rule("a.com", path, [1]) for path in ("/", "/old")])
    task = {"listener": 443, "domain": "a.com", "url": "/old", "new_url": "/x"}
    task["access_log"] = log({"a.com/x": 1, "a.com/": 1})
    assert "max_moved is 49%" in bmlb.run("forward_location", **task, max_moved=49)["msg"] and bmlb.writes == []
    assert succeeded(bmlb.run("forward_location", **task, max_moved=50))["moved_share"] == 50


@pytest.mark.parametrize(("share", "text"), [(0.00001, "less than 0.1%"), (99.99, "more than 99.9%"), (100, "100%")])
def test_a_share_is_never_rounded_to_none_or_all(start_cloud, share, text):
    result = start_cloud("clb").apply(domain="a.com", url="/", check=True)
    assert f"This moves {text} of" in report(result | {"moved_share": share})


def test_an_archive_that_is_cut_short_counts_up_to_there_and_says_so(start_cloud, log, tmp_path):
    clb = start_cloud("clb")
    clb.seed([clb.rule("a.com", "/", [1])])
    path = tmp_path / "logs.tar.gz"
    with tarfile.open(path, "w:gz") as archive:
        archive.add(tmp_path, "logs", recursive=False)
        archive.add(log({"a.com/cart": 1, "a.com/": 3}), "logs/access.log")
    task = clb.rule("a.com", "/cart", [2]) | {"check": True, "diff": True}
    whole = clb.apply(**task, access_log=path)["logged"]
    assert (whole["requests"], whole["moved"], whole["truncated"]) == (4, 1, False)
    path.write_bytes(gzip.compress((tmp_path / "access.log").read_bytes())[:-4])
    result = clb.apply(**task, access_log=path)
    assert result["logged"] == whole | {"truncated": True}
    assert "only the lines before that point count" in notes(result)
    assert "The file is cut short or damaged." in result["diff"]["prepared"]
    assert "the log breaks off" in clb.refused(**task, access_log=path, max_moved=50)["msg"]


@pytest.mark.parametrize(("api", "field"), [("clb", "lb_id"), ("ucloud_alb", "alb_id")])
def test_other_balancers_lines_do_not_thin_the_share(start_cloud, log, api, field):
    cloud = start_cloud(api)
    cloud.seed([cloud.rule("*.a.com", "/", [1])])
    task = cloud.rule("x.a.com", "/", [2]) | {"allow": ["gap"], "check": True}
    own = cloud.apply(**task)["load_balancer_id"]
    lines = [{field: own, "host": "x.a.com"}] * 10 + [{field: "lb-other", "host": "y.a.com"}] * 990
    path = log({}, more="\n".join(json.dumps(line | {"uri": "/"}) for line in lines))
    result = cloud.refused(**task, access_log=path, max_moved=5)
    assert (result["moved_share"], result["logged"]["other_balancers"]) == (100, 990)


def test_unread_lines_count_as_moved_and_a_format_reads_them(start_cloud, log):
    clb = start_cloud("clb")
    clb.seed([clb.rule("a.com", "/", [1])])
    task = clb.rule("a.com", "/cart", [2]) | {"max_moved": 5}
    refused = clb.refused(**task, access_log=log({"a.com/": 1}, more="a.com /\n" * 9))
    assert "9 of the 10 requests in the log, counting 9 that cannot be read" in refused["msg"]
    result = clb.apply(**task, access_log=log({}, more="a.com /\n" * 9), access_log_format="$host $uri")
    assert (result["logged"]["requests"], result["moved_share"]) == (9, 0)


def test_a_request_with_half_a_surrogate_pair_is_skipped(start_cloud, log):
    clb = start_cloud("clb")
    clb.seed([clb.rule("a.com", "/", [1])])
    path = log({"a.com/cart": 1, "a.com/\ud800": 2})
    logged = clb.apply(**clb.rule("a.com", "/cart", [2]), access_log=path, check=True)["logged"]
    assert (logged["requests"], logged["skipped"]) == (1, 2)
