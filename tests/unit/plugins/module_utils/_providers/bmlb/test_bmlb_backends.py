# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Weights, parking and quotas, where backends are bound to each rule."""

from __future__ import annotations

import json
import re

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, notes, succeeded, weights
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import serves


def act(cloud, state, host=1, **options):
    return cloud.run("backend", state=state, instance_id=cloud.host(host)["instance_id"], **options)


def weights_of(cloud, url="/"):
    return list(weights(cloud.live()["a.com", url]).values())


def test_weight_zero_reaches_the_api_on_bind_and_on_update(bmlb):
    for pair in ((0, 5), (5, 0)):
        rule = bmlb.rule("a.com", "/", [bmlb.host(1, weight=pair[0]), bmlb.host(2, weight=pair[1])])
        bmlb.apply(**rule)
        assert weights_of(bmlb) == list(pair)
        bmlb.quiet(**rule)


def park(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1, 2])])
    cloud.sandbox.set_health(cloud.host(3)["instance_id"], "dead")
    # With min_healthy, the dead backend stays bound.
    assert cloud.attempt(**cloud.checked("a.com", "/new", [3]), wait_timeout=5, min_healthy=1)["changes"][0]["partial"]
    [url] = [url for _domain, url in cloud.live() if url != "/"]
    assert re.fullmatch(r"=/\.l7lb-parked/[0-9a-f]{16}", url)
    return url


def test_a_leftover_is_warned_of_drained_and_kept_out_of_exports(bmlb, tmp_path):
    url = park(bmlb)
    assert list(map(key_of, bmlb.info()["config"])) == [("a.com", "/")]
    result = bmlb.apply(domain="a.com", url="/", session_expire=60, backup_file=tmp_path / "backup.json")
    assert result["unmanaged"] == [] and "left parked" in notes(result)
    assert "parked" not in (tmp_path / "backup.json").read_text()
    succeeded(act(bmlb, "drained", host=3, domain="a.com", url="/new"))
    assert weights_of(bmlb, url) == [0]


@pytest.mark.parametrize(
    "task",
    [
        {"rules": [{"domain": "a.com", "url": "/"}], "purge": True, "max_purge": 0},
        {"domain": "a.com", "url": "/new", "state": "absent"},
    ],
)
def test_a_leftover_goes_with_a_purge_or_with_its_rule(bmlb, task):
    park(bmlb)
    bmlb.apply(**task)
    assert list(bmlb.live()) == [("a.com", "/")]


def test_a_leftover_is_finished_with_what_is_declared_now(bmlb):
    url = park(bmlb)
    location_id = bmlb.live()["a.com", url]["location_id"]
    rule = bmlb.apply(**bmlb.checked("a.com", "/new", [4], session_expire=60))["rule"]
    assert (rule["location_id"], rule["session_expire"], list(weights(rule))) == (
        location_id,
        60,
        [("cpm-00000004", 80)],
    )


def test_a_rename_may_not_put_a_rule_that_cannot_serve_in_front_of_one_that_does(bmlb):
    bmlb.seed([bmlb.checked("a.com", "/shop", [1]), bmlb.checked("a.com", "/spare")])
    rename = {"listener": 443, "domain": "a.com", "url": "/spare", "new_url": "/shop/cart"}
    assert "no serving backend" in bmlb.run("forward_location", **rename)["msg"] and bmlb.writes == []
    bmlb.sandbox.set_health("cpm-00000002", "healthy", after=5)
    in_place = []
    bmlb.sandbox.on_change = lambda: in_place.extend(serves(r) for key, r in bmlb.live().items() if "cart" in key[1])
    succeeded(bmlb.run("forward_location", **rename, backends=[bmlb.host(2)]))
    assert in_place == [True]


def test_a_full_rule_has_its_backends_replaced_in_rounds_and_always_serves(bmlb):
    bmlb.seed([bmlb.checked("a.com", "/", range(255))])
    bmlb.sandbox.set_health("*", "healthy", after=3)
    bmlb.clock.sleep(5)
    serving = []
    bmlb.sandbox.on_change = lambda: serving.append(
        sum(b["health"] == "healthy" for b in bmlb.live()["a.com", "/"]["backends"])
    )
    rule = bmlb.rule("a.com", "/", range(1000, 1255))
    assert "the quota of 255 backends forces" in notes(bmlb.apply(**rule, min_serving=100))
    assert min(serving) >= 100 and weights(bmlb.live()["a.com", "/"]).keys() == weights(rule).keys()


def test_serving_does_not_guess_a_weight(bmlb, tmp_path):
    bmlb.seed([bmlb.rule("a.com", "/", [1, 2])])
    succeeded(act(bmlb, "drained", store=tmp_path / "another"))
    assert not succeeded(act(bmlb, "drained", weights_file=tmp_path / "weights.json"))["changed"]
    for options in ({}, {"weights_file": tmp_path / "weights.json"}):
        assert "no weight is saved" in act(bmlb, "serving", **options)["msg"] and bmlb.writes == []
    succeeded(act(bmlb, "serving", weight=25))
    assert weights_of(bmlb) == [25, 10]


def test_a_weight_that_was_zero_before_the_drain_stays_zero_and_a_rename_loses_none(bmlb, tmp_path):
    bmlb.seed(
        [bmlb.rule("a.com", "/", [bmlb.host(1, weight=33), 2]), bmlb.rule("a.com", "/c", [bmlb.host(1, weight=0), 2])]
    )
    file = {"weights_file": tmp_path / "weights.json"}
    succeeded(act(bmlb, "drained", **file))
    succeeded(bmlb.run("forward_location", listener=443, domain="a.com", url="/", new_url="/moved"))
    for _twice in range(2):
        assert "had weight 0 in a.com /c" in notes(succeeded(act(bmlb, "serving", **file)))
    assert (weights_of(bmlb, "/moved"), weights_of(bmlb, "/c")) == ([33, 10], [0, 10])
    assert [entry["url"] for entry in json.loads(file["weights_file"].read_text())["weights"]] == ["/c"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("- my: rules", "not a weights file"),
        ("{}", "not a weights file"),
        ('{"format": "l7lb.cloud weights", "version": 2}', "Upgrade"),
    ],
)
def test_another_file_is_never_overwritten_with_weights(bmlb, tmp_path, content, words):
    bmlb.seed([bmlb.rule("a.com", "/", [1, 2])])
    (tmp_path / "file").write_text(content)
    assert words in act(bmlb, "drained", weights_file=tmp_path / "file")["msg"]
    assert (bmlb.writes, (tmp_path / "file").read_text()) == ([], content)


def test_a_drain_that_cannot_save_its_weights_does_not_start(bmlb, tmp_path):
    bmlb.seed([bmlb.rule("a.com", "/", [1, 2])])
    for path in (tmp_path / "no/such/file", tmp_path):
        assert "weights_file" in act(bmlb, "drained", weights_file=path)["msg"] and bmlb.writes == []
