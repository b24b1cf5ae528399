# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The tidy and report filters."""

from __future__ import annotations

import pytest
from ansible.errors import AnsibleFilterError
from hypothesis import given
from markdown_it import MarkdownIt

from ansible_collections.l7lb.cloud.tests.unit.support import strategies
from ansible_collections.l7lb.cloud.tests.unit.support.filters import report, tidy
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save


def test_what_most_share_is_lifted_unless_a_rule_leaves_it_alone(tmp_path):
    (tmp_path / "rules.yml").write_text(
        "rules:\n"
        "- {domain: a.com, url: /1, sessionExpire: '60', health_switch: 1, health_num: 2}\n"
        "- {domain: a.com, url: /2, session_expire: 60, health_check: yes, health_num: 3}\n"
        "-\n"
        "- {domain: a.com, url: /3, session_expire: 0, health_num: 4}\n"
        "- {domain: a.com, url: /4, state: absent}\n"
        "expect: [{request: a.com/1, domain: a.com, url: /1}]\n"
    )
    assert tidy(str(tmp_path / "rules.yml")) == {
        "defaults": {"session_expire": 60},
        "rules": [
            {"domain": "a.com", "url": "/1", "health_check": True, "healthy_threshold": 2},
            {"domain": "a.com", "url": "/2", "health_check": True, "healthy_threshold": 3},
            {"domain": "a.com", "url": "/3", "session_expire": 0, "healthy_threshold": 4},
            {"domain": "a.com", "url": "/4", "state": "absent"},
        ],
        "expect": [{"request": "a.com/1", "domain": "a.com", "url": "/1"}],
    }


@pytest.mark.slow
def test_tidy_rules_give_the_same_plan(cloud, tmp_path):
    rule_sets = strategies.rule_sets(cloud, None, {"backends": strategies.backends(cloud)})

    @given(rule_sets, rule_sets)
    def holds(live, declared):
        cloud.seed(live)
        for rules in (declared, cloud.info()["config"]):
            short = save(tmp_path / "short.json", tidy(rules))
            plans = [
                cloud.apply(**form, check=True, min_serving=0)["changes"] for form in ({"rules": rules}, {"src": short})
            ]
            assert plans[0] == plans[1]

    holds()


def test_tidy_refuses_rules_that_no_provider_takes():
    with pytest.raises(AnsibleFilterError, match="Did you mean 'skip_when_empty'"):
        tidy([{"domain": "a.com", "skip_when_emtpy": True}])


def test_a_plan_and_its_outcome_as_markdown(cloud):
    cloud.seed([cloud.rule("a.com", "/", [1]), cloud.rule("b.com", "/")])
    task = cloud.rule("a.com", "/x", [2])
    plan = cloud.apply(**task, check=True)
    text = report(plan)
    assert text.startswith("## Plan\n") and f"`{plan['plan_id']}`" in text and "1 to create" in text
    assert f"```diff\n@@ create a.com {task['url']} @@\n" in text and "- `http://a.com/x`: from `a.com " in text
    cloud.sandbox.inject("throttled", writes_only=True, times=0)
    text = report(cloud.attempt(**task, wait_timeout=1))
    assert text.startswith("## Failed") and "(failed) @@" in text and "too many calls" in text
    cloud.sandbox.clear_faults()
    assert report(cloud.apply(**task)).startswith("## Applied")
    assert report(cloud.apply(**task)).startswith("## No changes")
    assert report(cloud.attempt(**task, max_purge=-1)).startswith("## Refused")


def test_users_text_stays_text_in_the_markdown(start_cloud):
    cloud = start_cloud("bmlb3")
    nasty = "/```<img src=x>`[a](http://a.invalid)|**b**{{ 7*7 }}"
    cloud.seed([cloud.rule("a.com", "/", [1]), cloud.rule("a.com", nasty + "\n# old")])
    result = cloud.apply(domain="a.com", url=nasty, strict=False, check=True)
    tokens = MarkdownIt().parse(report(result))
    inline = [child for token in tokens for child in token.children or ()]
    assert {child.type for child in inline} == {"text", "code_inline"}
    assert not any("img" in child.content or "old" in child.content for child in inline if child.type == "text")
    assert [nasty in token.content for token in tokens if token.type == "fence"] == [True]


@pytest.mark.parametrize("result", [[], {"rules": []}, {"changes": [{}]}])
def test_report_refuses_what_is_no_result(result):
    with pytest.raises(AnsibleFilterError, match="needs"):
        report(result)
