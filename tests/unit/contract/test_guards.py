# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What is refused before the first write."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of


def paths(cloud, domain, count):
    return [cloud.rule(domain, f"/{n:02}") for n in range(count)]


def test_declaring_one_more_rule_deletes_nothing(cloud):
    cloud.seed(paths(cloud, "a.com", 12))
    before = cloud.live()
    result = cloud.apply(rules=[cloud.rule("a.com", "/more")])
    assert before.items() <= cloud.live().items() and len(cloud.live()) == len(before) + 1
    assert sorted(map(key_of, result["unmanaged"]), key=str) == sorted(before, key=str)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("# nothing\n", "is empty"),
        ("[]", "at least one present rule"),
        ("rules:\n", "at least one present rule"),
        ("rule:\n- {domain: a.com, url: /}\n", "Did you mean 'rules'?"),
    ],
)
def test_a_purge_with_nothing_declared_is_refused(cloud, tmp_path, content, words):
    cloud.seed(paths(cloud, "a.com", 2))
    (tmp_path / "rules.yml").write_text(content)
    purge = {"purge": True, "purge_scope": "listener", "max_purge": 1000}
    assert words in cloud.refused(src=tmp_path / "rules.yml", **purge)["msg"]
    for form in ({"rules": []}, {"rules": [cloud.rule("a.com", "/00", state="absent")]}, cloud.rule("a.com", "/00")):
        assert "at least one present rule" in cloud.refused(**form, **purge)["msg"]


def test_a_purge_stays_within_its_own_domains_and_keeps_the_other_ids(cloud):
    theirs, ours = paths(cloud, "theirs.com", 3), paths(cloud, "ours.com", 3)
    cloud.seed(theirs + ours)
    before = cloud.live()
    result = cloud.apply(rules=[ours[0], ours[2], cloud.rule("theirs.com", "/x", state="absent")], purge=True)
    assert (len(cloud.writes), result["summary"]["deleted"]) == (1, 1)
    assert cloud.live() == {key: rule for key, rule in before.items() if key != key_of(ours[1])}


def test_max_purge_gives_the_count_the_rules_and_the_option(cloud):
    rules = paths(cloud, "a.com", 12)
    cloud.seed(rules)
    for check in (True, False):
        message = cloud.refused(rules=rules[:1], purge=True, check=check)["msg"]
        assert "11 rules" in message and "max_purge: 11" in message and rules[11]["url"] in message
    assert cloud.apply(rules=rules[:1], purge=True, max_purge=11)["summary"]["deleted"] == 11


def test_an_edit_between_review_and_apply_is_refused(cloud):
    cloud.seed([cloud.checked("a.com", "/", [1, 2], **cloud.tuned(1))], shuffle=True)
    rules = [cloud.rule("a.com", "/", [1, 2, 3], **cloud.tuned(3))]
    reviewed = cloud.apply(rules=rules, check=True)["plan_id"]
    cloud.sandbox.set_health(cloud.host(1)["instance_id"], "dead")
    assert cloud.apply(rules=rules, check=True)["plan_id"] == reviewed
    assert cloud.apply(rules=rules, check=True, listener=80)["plan_id"] != reviewed

    cloud.edit([cloud.checked("a.com", "/", [1, 2], **cloud.tuned(2))])
    result = cloud.refused(rules=rules, expect_plan=reviewed)
    assert reviewed in result["msg"] and result["plan_id"] in result["msg"]
    assert "not the reviewed ''" in cloud.refused(rules=rules, expect_plan="")["msg"]
    assert cloud.apply(rules=rules, expect_plan=result["plan_id"])["changed"]
    cloud.quiet(rules=rules, expect_plan=reviewed)


def test_creates_come_before_deletes(cloud):
    cloud.seed([cloud.rule("a.com", "/old")])
    cloud.apply(rules=[cloud.rule("a.com", "/new")], purge=True)
    assert [action[:6] for action in cloud.writes] == ["Create", "Delete"]


def test_max_purge_as_a_percentage_is_of_the_rules_that_the_purge_covers(cloud):
    ours = paths(cloud, "a.com", 4)
    cloud.seed(ours + paths(cloud, "theirs.com", 8))
    assert "2 rules of the 4" in cloud.refused(rules=ours[:2], purge=True, max_purge="49.9%")["msg"]
    assert cloud.apply(rules=ours[:2], purge=True, max_purge="50%")["summary"]["deleted"] == 2


def test_a_purge_of_every_serving_rule_is_warned_of(cloud):
    old = [cloud.rule("a.com", path, [1]) for path in ("/a", "/b")]
    cloud.seed(old)
    for kept, warned in (([], True), (old[:1], False)):
        result = cloud.apply(rules=[cloud.rule("a.com", "/c", [1]), *kept], purge=True, check=True)
        assert any("every serving rule" in note for note in result["notes"]) == warned
