# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The automata against Python's engine, and the classes of requests against trying every short one."""

from __future__ import annotations

import random
import re
import signal
from itertools import product
from unittest import mock

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.rules import Key, Rule
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb.dialect import BMLB
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.dialect import UCLOUD_ALB
from ansible_collections.l7lb.cloud.plugins.module_utils._routing.patterns import Pattern
from ansible_collections.l7lb.cloud.plugins.module_utils._routing.proofs import (
    moved_pairs,
    moves_between,
    reach,
    routes_under,
    shared_request,
)
from ansible_collections.l7lb.cloud.plugins.module_utils._routing.request import parse_request, request_for
from ansible_collections.l7lb.cloud.plugins.module_utils._routing.router import router_for

SEEDS = range(40)


def texts(letters, longest):
    return ["".join(text) for length in range(longest + 1) for text in product(letters, repeat=length)]


def random_regex(dice, depth=2):
    parts = []
    for _part in range(dice.randint(1, 3)):
        if depth and dice.random() < 0.35:
            opening = dice.choice(["(", "(?:", "(?i:", "(?=", "(?!"])
            part = opening + "|".join(random_regex(dice, depth - 1) for _option in range(dice.randint(1, 2))) + ")"
        else:
            part = dice.choice(["a", "b", "A", "/", ".", "[^/]", "[a-b]", r"\w", r"\W", "^", "$", r"\b"])
        repeats = part not in ("^", "$", r"\b") and dice.random() < 0.4
        parts.append(part + dice.choice(["*", "+", "?", "*?", "{2}", "{1,2}", "{2,}"]) * repeats)
    return "".join(parts)


def test_an_automaton_accepts_what_the_regex_matches():
    dice, subjects = random.Random(1), texts("abA/", 4)
    for _trial in range(5 * len(SEEDS)):
        text, caseless = random_regex(dice), dice.random() < 0.2
        regex, theirs = Pattern(text, caseless), re.compile(text, re.IGNORECASE * caseless)
        matched = [subject for subject in subjects if theirs.search(subject)]
        assert [subject for subject in subjects if regex.start().after(subject).accepting()] == matched, text
        folded = [subject.lower() if caseless else subject for subject in matched]
        assert all(subject.startswith(regex.prefix) and subject.endswith(regex.suffix) for subject in folded), text


REGEXES = ["^/a", "b$", "a/", "^/[^/]+/b$", "^/(a|b)b", "ab", "^/$", "^/(?!a)", "^/"]
LITERALS = [kind + path for kind in ("", "=", "^~") for path in ("/", "/a", "/a/", "/ab", "/a/b", "/b")]
KEYS = {
    BMLB: (["a.b", "*.b", "*.a.b", "a.*", "~^a", "~b$", "_"], LITERALS + [f"~{regex}" for regex in REGEXES] * 2),
    UCLOUD_ALB: (["", "*.b", "*.a.b", "a.*", "^a", "b$"], REGEXES),
}
HOSTS = ["a.b", "b.b", "a.a.b", "b.a.b", "a.a", "a", "b", "ab", "x"]
PATHS = [path for path in ("/" + text for text in texts("ab/", 4)) if "//" not in path] + ["/x", "/x/b", "/ax", "/xb"]


@pytest.mark.slow
@pytest.mark.parametrize("dialect", KEYS, ids=lambda dialect: dialect.name)
def test_no_pair_and_no_reachable_rule_is_missed(dialect):
    for seed in SEEDS:
        dice = random.Random(seed)
        domains = dice.sample(KEYS[dialect][0], dice.randint(1, 3))
        keys = list(dict.fromkeys(Key(dice.choice(domains), dice.choice(KEYS[dialect][1])) for _rule in range(7)))
        before, after = (router_for(dialect, [Rule(k, {}, {}) for k in keys if dice.random() < 0.7]) for _side in "ba")
        found = moves_between(before, after, most=None)
        listed = {move.pair: move for move in found.moves}
        assert found.complete
        for move in found.moves:
            request = parse_request(move.request)
            assert move.pair in moved_pairs(before.route(request), after.route(request))
        reached = set()
        for host in HOSTS:
            under = {key for _url, route in routes_under(after, request_for(host, "/a")).routes for key in route.keys}
            for path in PATHS:
                old, new = before.route(request_for(host, path)), after.route(request_for(host, path))
                reached.update(new.keys)
                assert under.issuperset(new.keys) or not path.startswith("/a"), (seed, host, path)
                # Where the domain is in doubt, the candidates of two domains do not all trade with each other.
                if len(before.hosts.match(host).shapes) == len(after.hosts.match(host).shapes) == 1:
                    for pair in (pair for pair in moved_pairs(old, new) if pair[0]):
                        assert pair in listed, (seed, host, path)
                        assert listed[pair].certain or not (old.certain and new.certain), (seed, host, path)
        assert all(reach(after, key).yes for key in reached if key), seed


@pytest.mark.parametrize(
    "text", ["(" * 200 + "a" + ")*" * 200, "((){60000}){60000}", "(?R)", "a{,2}", "[b-a]", "(a", "a)", "a\\", "a{3,1}"]
)
def test_what_cannot_be_read_accepts_everything_and_says_so(text):
    regex = Pattern(text, False)
    assert regex.inexact and regex.start().after("/x").accepting()


@pytest.mark.parametrize(
    ("text", "answer"), [(r"^/\x{61}$", True), (r"^/\x{62}$", False), (r"^/\Q\Ea", None), ("^/[[:<:]]a", None)]
)
def test_what_only_pcre_reads_is_neither_refused_nor_misread(text, answer):
    regex = Pattern(text, False)
    assert (regex.syntax_error, regex.search("/a")) == ("", answer)


@pytest.mark.parametrize(
    ("text", "subject", "answer"),
    [
        (r"^/\Qa.b\E+$", "/a.bb", True),
        (r"^/\Qa.b\E+$", "/axb", False),
        (r"^/\Qa.b\E+$", "/a.ba.b", False),
        (r"^/\x{61}$", "/a\n", None),
        (r"b{40}\x{61}$", "/" + "b" * 8000 + "a", None),
        ("^/" + "(?:(?=a)|(?=.))" * 13 + r"\x{61}", "/a", None),
    ],
    ids=["quoted", "quoted dot", "repeat after a quote", "line feed", "long path", "many lookaheads"],
)
def test_a_regex_that_only_pcre_reads_is_followed_or_left_open(text, subject, answer):
    assert Pattern(text, False).search(subject) is answer


@pytest.mark.parametrize(("url", "is_disproven"), [("/b", True), (r"~^/(a+)\1b", False)])
def test_a_shared_request_that_is_not_found_is_disproven_or_undecided(url, is_disproven):
    answer = shared_request(*(BMLB.shape(Rule(Key("a.com", one), {}, {})) for one in ("/a", url)))
    assert (answer.witness, answer.no, bool(answer.undecided)) == (None, is_disproven, not is_disproven)


def test_an_interrupted_search_leaves_no_timer_behind():
    regex = Pattern("(a+)+$", False)
    regex._compiled = mock.Mock(**{"search.side_effect": TimeoutError})
    with pytest.raises(TimeoutError):
        regex.search("/a")
    assert signal.setitimer(signal.ITIMER_VIRTUAL, 0) == (0, 0)
