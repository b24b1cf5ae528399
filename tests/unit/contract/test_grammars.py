# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The collection's grammars against the sandbox's, and live rules that neither would take as new."""

from __future__ import annotations

import json
import random
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings
from l7lb_sandbox.bmlb import grammar as bmlb_grammar
from l7lb_sandbox.clb import grammar as clb_grammar
from l7lb_sandbox.refusals import Refused
from l7lb_sandbox.ucloud_alb import grammar as ucloud_grammar
from l7lb_sandbox.ucloud_alb.model import Rule as UcloudRule

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import TASK, Findings
from ansible_collections.l7lb.cloud.plugins.module_utils._model.rules import Rule
from ansible_collections.l7lb.cloud.plugins.plugin_utils._convert.convert import convert
from ansible_collections.l7lb.cloud.plugins.plugin_utils._registry import DIALECTS
from ansible_collections.l7lb.cloud.plugins.plugin_utils._review.lint import lint
from ansible_collections.l7lb.cloud.tests.unit.support import strategies
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import notes

# Each seed gives many rules.
SEEDS = range(settings().max_examples // 6)
LONG_DOMAIN = "a" * 40 + "." + "b" * 36 + ".com"
NOT_CREATED = [
    *(("a.com", f"~^/a{char}b", f"contains '{char}'") for char in "&@%,#!<>"),
    (r"~^A\.com$", "/", "capital"),
    (LONG_DOMAIN, "/", "has 81 characters"),
    ("a" * 39 + LONG_DOMAIN, "/", "has 120 characters"),
]


@pytest.fixture
def clb(start_cloud):
    return start_cloud("clb")


@pytest.fixture(params=["bmlb3", "clb", "ucloud_alb"])
def provider(request, start_cloud):
    return start_cloud(request.param)


def backup_of(cloud, folder):
    """The backup of a run that adds one rule, which is then taken away again."""
    extra = cloud.rule("extra.example", "/", [1])
    path = cloud.apply(rules=[extra], backup_file=str(folder / "backup.json"))["backup_file"]
    cloud.apply(rules=[extra], state="absent")
    return path


@pytest.mark.parametrize("domain, url, words", NOT_CREATED)
def test_what_clb_would_not_create_is_refused_in_the_plan_and_works_if_it_is_live(clb, domain, url, words):
    rule = clb.rule(domain, url, [1], health_check=False)
    for check in (True, False):
        assert words in clb.refused(**rule, check=check)["msg"]
    assert words in notes(clb.apply(**rule, check=True, strict=False))
    assert [problem["level"] for problem in lint([rule], "clb") if words in problem["message"]] == ["warning"]

    clb.seed([rule])
    assert words not in notes(clb.quiet(**rule))
    assert clb.apply(**rule | {"backends": [clb.host(2)]})["changed"]


def test_a_conversion_does_not_promise_what_clb_would_not_create():
    result = convert([{"domain": "a.com", "url": "~^/a&b"}], "bmlb", "clb")
    assert result["rules"] == [] and "contains '&'" in str(result)


def test_clb_takes_a_colon_in_a_path_and_a_domain_of_80_characters(clb):
    keys = [(LONG_DOMAIN[1:], url) for url in ("/v1/jobs:run", "=/a:b", "^~/c:")]
    clb.apply(rules=[clb.rule(*key, [1]) for key in keys])
    assert set(clb.live()) == set(keys)


def test_a_value_that_the_service_fills_in_does_not_stop_a_run(clb):
    clb.seed([clb.rule("first.example", "/", [1])])
    clb.apply(rules=[clb.rule(domain, "/", [1], health_check=False) for domain in ("a.com", ".b.com")])
    assert clb.live()[".b.com", "/"]["health_domain"] == ".b.com"


def test_a_timeout_that_equals_the_interval_is_backed_up_and_can_be_restored(clb, tmp_path):
    clb.seed([clb.checked("a.com", "/", [1], health_interval=5, health_timeout=5)])
    path = backup_of(clb, tmp_path)
    [saved] = json.loads(Path(path).read_text(encoding="utf-8"))["rules"]
    assert saved["health_timeout"] == 5 and clb.info()["config"] == [saved]
    assert "health_timeout" not in notes(clb.quiet(src=path))
    assert "error" not in [problem["level"] for problem in lint(path, "clb")]

    clb.seed()
    assert "so the rule gets 4" in notes(clb.apply(src=path))
    assert clb.live()["a.com", "/"]["health_timeout"] == 4
    clb.quiet(src=path)


def test_a_live_rule_excuses_only_what_it_has(cloud):
    def odd(mark):
        if cloud.provider == "ucloud_alb":
            return {"insert_headers": [{"name": "X-A", "value": f"${mark}"}]}
        return {"health_path": f"/a {mark}"}

    rule = cloud.checked("a.com", "/a b", [1], **odd(1))
    cloud.seed([rule])
    cloud.quiet(**rule)
    assert [problem["field"] for problem in cloud.refused(**rule | odd(2))["problems"]] == list(odd(2))
    elsewhere = cloud.checked("b.com", "/a b", [1], **odd(1))
    assert {problem["field"] for problem in cloud.refused(**elsewhere)["problems"]} == {"url", *odd(1)}


def create_in_sandbox(name, rule):
    """Raises Refused if the sandbox's grammar has anything against the rule's domain or url."""
    domain, url = rule.key
    if name == "bmlb":
        bmlb_grammar.check_domain(domain)
        bmlb_grammar.check_url(url)
    elif name == "clb":
        clb_grammar.check_domains([domain], clb_grammar.MAX_DOMAIN)
        clb_grammar.check_url(url)
    else:
        mode = {"regex": "Regular", "wildcard": "Wildcard"}[rule.settings["match_mode"]]
        host = {"Type": "Host", "HostConfig": {"MatchMode": mode, "Values": [domain]}}
        ucloud_grammar.with_conditions(UcloudRule(""), [host, {"Type": "Path", "PathConfig": {"Values": [url]}}])


@pytest.mark.parametrize("name", DIALECTS)
def test_every_key_that_the_plan_accepts_the_sandbox_accepts(name):
    dialect, accepted, disputed = DIALECTS[name], 0, []
    for written in strategies.wide_keys(name):
        key, findings = dialect.key(*written), Findings()
        rule = Rule(key, dialect.merge(key, None, {}), {})
        dialect.check_grammar(None, rule, TASK, findings)
        if not findings.errors:
            accepted += 1
            try:
                create_in_sandbox(name, rule)
            except Refused:
                disputed.append(key)
    assert disputed == [] and accepted > 300


@pytest.mark.slow
def test_what_check_mode_accepts_the_sandbox_accepts(provider):
    verdicts = Counter()
    for seed in SEEDS:
        rules = strategies.wide_rules(random.Random(seed), provider)
        # Every other time, some of them are updates.
        plain = [provider.rule(f"n{number}.com", "/", [1]) for number in range(8) if seed % 2]
        provider.seed([provider.rule("first.example", "/", [1]), *plain])
        # Ranges are refused before the listener is read, and the rest after it.
        while problems := provider.attempt(rules=rules, min_serving=0, check=True).get("problems"):
            places = " ".join(problem["where"] for problem in problems)
            kept = [rule for index, rule in enumerate(rules) if f"rules[{index}]" not in places]
            assert len(kept) < len(rules), problems
            verdicts["refused"] += len(rules) - len(kept)
            rules = kept
        verdicts["accepted"] += len(rules)
        provider.apply(rules=rules, min_serving=0)
        provider.quiet(rules=rules, min_serving=0)
    assert min(verdicts["accepted"], verdicts["refused"]) >= len(SEEDS), verdicts


@pytest.mark.slow
def test_whatever_is_live_is_exported_and_backed_up_and_fed_back_quietly(provider, tmp_path_factory):
    for seed in SEEDS:
        rules = strategies.wide_rules(random.Random(seed), provider, live=True)
        provider.seed([provider.rule("first.example", "/", [1]), *rules])
        exported = provider.info()["config"]
        path = backup_of(provider, tmp_path_factory.mktemp("backup"))
        for source in ({"rules": exported}, {"src": path}):
            result = provider.quiet(**source, purge=True, purge_scope="listener")
            assert (result["summary"]["unchanged"], result["unmanaged"]) == (len(provider.live()), [])
