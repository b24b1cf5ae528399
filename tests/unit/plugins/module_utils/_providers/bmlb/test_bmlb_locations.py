# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""bmlb_forward_location changes and renames paths, and never creates one."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.vendor_examples import CREATED, MODIFY


def change(cloud, **options):
    return cloud.run("forward_location", listener="web", **options)


def rename(old, new):
    return {"domain": "a.com", "url": old, "new_url": new}


@pytest.mark.parametrize("by_id", [False, True])
def test_the_vendors_modify_example_takes_one_write_and_then_none(bmlb, by_id):
    bmlb.seed([bmlb.rule("a.com", "/", [1], **CREATED)], omitted_on_modify="reset")
    before = bmlb.live()["a.com", "/"]
    ids = {"domain": None, "locationId": before["location_id"], "domain_id": before["domain_id"]} if by_id else {}
    result = succeeded(change(bmlb, **MODIFY | ids))
    assert len(bmlb.writes) == 1
    unchecked = [backend | {"health": "unchecked"} for backend in before["backends"]]
    changed = {"url": "/a", "session_expire": 1000, "health_check": False, "backends": unchecked}
    assert bmlb.live() == {("a.com", "/a"): before | changed}
    assert result["changes"][0]["before"] == {"url": "/", "session_expire": 900, "health_check": True}
    assert (result["rule"]["location_id"], result["unmanaged"]) == (before["location_id"], [])
    assert not succeeded(change(bmlb, **MODIFY | ids))["changed"] and bmlb.writes == []


def test_settings_apply_at_the_new_path_once_the_old_is_gone(bmlb):
    bmlb.seed([bmlb.rule("a.com", "/a")])
    assert succeeded(change(bmlb, **MODIFY))["changes"][0]["after"] == {"session_expire": 1000}


def test_a_list_takes_the_tasks_settings_as_defaults(bmlb):
    bmlb.seed([bmlb.rule("a.com", "/1"), bmlb.rule("a.com", "/2")])
    entries = [rename("/1", "~ ^/one"), {"domain": "a.com", "url": "/2", "session_expire": 90}]
    assert "rule" not in succeeded(change(bmlb, locations=entries, session_expire=60))
    assert {url: rule["session_expire"] for (_domain, url), rule in bmlb.live().items()} == {"~^/one": 60, "/2": 90}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"domain": "a.com", "url": "/none"}, "has no path a.com /none"),
        ({"location_id": "loc-none"}, "has no path loc-none"),
        ({"session_expire": 60}, "location_id: or else domain and url"),
        ({"domain": "a.com"}, "url: is required"),
        (rename("/1", "/2"), "both a.com /1 and a.com /2 exist"),
        (rename("/1", "/a b"), "new_url: '/a b' contains a space"),
        ({"locations": [rename("/1", "/2"), rename("/2", "/1")]}, "chains and swaps"),
        ({"locations": [rename("/2", "/3"), rename("/1", "/2")]}, "chains and swaps"),
        ({"locations": [rename("/1", "/3"), rename("/2", "/3")]}, "also named by locations[0]"),
        ({"locations": ["/1"]}, "locations[0]: must be a mapping"),
        ({"locations": [], "url": "/1"}, "cannot be given with url"),
        ({"location_id": "loc-first001", "url": "/2"}, "use new_url"),
        ({"location_id": "loc-first001", "domain": "b.com"}, "cannot move to another domain"),
        ({"location_id": "loc-first001", "domain_id": "dm-other"}, "domain_id: a.com /1 belongs to"),
    ],
)
def test_refusals(bmlb, options, words):
    bmlb.seed([bmlb.rule("a.com", "/1", location_id="loc-first001"), bmlb.rule("a.com", "/2")])
    result = change(bmlb, **options)
    assert result["failed"] and words in result["msg"]
    assert bmlb.writes == []
