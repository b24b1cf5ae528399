# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What is proven of generated rules, against judges that share no code with the proofs."""

from __future__ import annotations

import random

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support import oracles
from ansible_collections.l7lb.cloud.tests.unit.support.filters import compare, lint
from ansible_collections.l7lb.cloud.tests.unit.support.matcher import declared_rule_for
from ansible_collections.l7lb.cloud.tests.unit.support.oracles import change_of_rules, host_and_path, pair_for, pair_of

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("provider", oracles.PROVIDERS)]


def checked_pairs(provider, old, new):
    """The pairs of rules that compare lists, once each request has been tried."""
    review = compare(old, new, provider)
    assert review["moves_complete"], (review, old, new)
    for move in review["moves"]:
        host, path = host_and_path(move["request"])
        assert move["before"] != move["after"], (move, old, new)
        if move["certain"]:
            assert pair_for(provider, old, new, host, path) == pair_of(move), (move, old, new)
            continue
        # In doubt, each rule must at least match the request, or be the one that it is redirected to.
        for key in filter(None, pair_of(move)):
            alone = [{"domain": "a.b", "url": key[1]}]
            assert any(declared_rule_for(provider, alone, "a.b", one) for one in (path, f"{path}/")), (move, old, new)
    return set(map(pair_of, review["moves"]))


@pytest.mark.parametrize("domains", [1, 3])
def test_no_pair_that_brute_force_finds_is_missed_and_every_listed_request_moves(provider, domains):
    chance, found = random.Random(domains), 0
    for _case in range(20):
        old, new = change_of_rules(chance, provider, domains)
        listed, truth = checked_pairs(provider, old, new), oracles.by_brute_force(provider, old, new)
        assert {pair: request for pair, request in truth.items() if pair not in listed} == {}, (old, new)
        found += len(truth)
    assert found >= 20


def test_no_pair_that_a_library_finds_among_paths_of_any_length_is_missed(provider):
    chance, found = random.Random(2), 0
    for _case in range(12):
        # The library builds whole products, so a few small automata are all that it can take.
        old, new = (
            [rule for rule in rules if len(oracles.language(provider, rule["url"]).states) <= 8][:3]
            for rules in change_of_rules(chance, provider)
        )
        listed = {tuple(side and side[1] for side in pair) for pair in checked_pairs(provider, old, new)}
        truth = oracles.by_library(provider, old, new) if old and new else set()
        assert truth <= listed, (old, new)
        found += len(truth)
    assert found >= 8


def test_a_prefix_passes_only_if_no_request_under_it_goes_elsewhere(provider):
    chance, passed, refuted = random.Random(3), 0, 0
    for _case in range(20):
        rules = change_of_rules(chance, provider)[0]
        for prefix in ("/", "/a", "/a/", "/b.", "/1"):
            key = declared_rule_for(provider, rules, "a.b", f"{prefix}a")
            if key == ("_", ""):
                continue
            entry = {"domain": key[0], "url": key[1]} if key else {"unserved": True}
            file = {"rules": rules, "expect": [{"prefix": f"http://a.b{prefix}"} | entry]}
            errors = [one["message"] for one in lint(file, provider, False) if one["level"] == "error"]
            under = [path for path in oracles.PATHS if path.startswith(prefix)]
            if not errors:
                assert {declared_rule_for(provider, rules, "a.b", path) for path in under} == {key}, file
                passed += 1
            elif not errors[0].startswith("cannot tell"):
                host, path = host_and_path(errors[0].split()[0].rstrip(","))
                assert path.startswith(prefix) and declared_rule_for(provider, rules, host, path) != key, (errors, file)
                refuted += 1
    assert min(passed, refuted) >= 10


def test_a_rule_that_lint_calls_dead_gets_no_request(provider):
    chance, dead = random.Random(4), 0
    for _case in range(40):
        rules = max(change_of_rules(chance, provider), key=len)
        reached = {declared_rule_for(provider, rules, "a.b", path) for path in oracles.PATHS}
        for problem in lint(rules, provider, False):
            if "can never" in problem["message"]:
                rule = rules[int(problem["where"].removeprefix("rules[").rstrip("]"))]
                assert (rule["domain"], rule["url"]) not in reached, (problem, rules)
                dead += 1
    assert dead >= 5
