# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What an export holds of drained backends, and the order in which it declares rules that overlap."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._plan.export import export, rule_view
from ansible_collections.l7lb.cloud.plugins.module_utils._routing.patterns import Pattern
from ansible_collections.l7lb.cloud.plugins.plugin_utils._registry import DIALECTS
from ansible_collections.l7lb.cloud.tests.unit.support.filters import name_of
from ansible_collections.l7lb.cloud.tests.unit.support.plans import Builder, backend


def exported(provider, names):
    build = Builder(DIALECTS[provider])
    listener = build.listener(*(build.rule(name, [1]) for name in names))
    config, said = export(build.dialect, listener, listener.rules.values())
    return [name_of({"url": None} | entry) for entry in config], "\n".join(said)


def test_config_has_the_saved_weight_and_results_the_live_one():
    build = Builder(DIALECTS["bmlb"])
    rule = build.rule("a.com /", {1: backend(weight=0, saved_weight=30), 2: backend(weight=0), 3: backend()})
    [entry], _notes = export(build.dialect, build.listener(rule), [rule])
    assert [one["weight"] for one in entry["backends"]] == [30, 0, 10]
    assert [one["weight"] for one in rule_view(build.dialect, rule)["backends"]] == [0, 0, 10]


@pytest.mark.parametrize(
    ("provider", "names"),
    [
        ("ucloud_alb", ["a.com ^/api/v2", "a.com ^/api", "a.com ^/b", "a.com ^/", "b.com ^/"]),
        ("ucloud_alb", ["a.com ^/api", "a.com"]),
        ("ucloud_alb", ["a.com ^/api/$", "a.com ^/api/"]),
        ("ucloud_alb", ["a.com ^/api", "a.com /api"]),
        ("ucloud_alb", ["a.com ^/u/0", "a.com ^/u/"]),
        ("ucloud_alb", ["a.com png$", "a.com ^/"]),
        ("bmlb", ["a.com /", "a.com ~^/api", "a.com ~*^/api"]),
        ("clb", ["a.com ~^/img/a", "a.com ~^/(img|css)/"]),
        ("bmlb", ["a.com /", "~^api[0-9]+.a.com$ /", "~^api[0-9]+.a.com$ /x", "~.a.com$ /"]),
        ("bmlb", ["a.com ~^/v[0-6]/", "a.com ~^/v[0-68]/"]),
        ("bmlb", ["a.com ~^/u/[a-z]+$", "a.com ~^/u/[^/]+$"]),
        # Neither is the narrower.
        ("bmlb", [r"a.com ~\.png$", "a.com ~^/api"]),
    ],
)
def test_of_rules_that_overlap_the_narrower_comes_first(provider, names):
    order, said = exported(provider, reversed(names))
    assert order == names and "does not report" in said


@pytest.mark.parametrize(
    ("provider", "names"),
    [
        ("ucloud_alb", ["a.com ^/a$", "a.com ^/ab", "a.com ^/b", "b.com ^/"]),
        ("bmlb", ["a.com /", "a.com /api", "a.com ~^/api", "~^a[.]org$ /", "~^b[.]org$ /"]),
    ],
)
def test_other_rules_stay_sorted(provider, names):
    assert exported(provider, reversed(names)) == (names, "")


def test_regexes_that_cannot_be_compared_are_named():
    _order, said = exported("bmlb", [r"a.com ~^/(\w+)/\1$", r"a.com ~^/(\w+)/\1/?$"])
    assert "cannot tell which is narrower" in said and r"~^/(\w+)/\1$" in said


@pytest.mark.parametrize("url", ["^/p{}/", "/p{}/"])
def test_5000_regexes_are_not_compared_in_pairs(monkeypatch, url):
    searches, search = [], Pattern.search
    monkeypatch.setattr(Pattern, "search", lambda regex, text: searches.append(text) or search(regex, text))
    order, said = exported("ucloud_alb", ["a.com ^/", *(f"a.com {url.format(n)}" for n in range(5000))])
    assert (len(order), order[-1]) == (5001, "a.com ^/") and "does not report" in said
    assert len(searches) < 20 * 5000
