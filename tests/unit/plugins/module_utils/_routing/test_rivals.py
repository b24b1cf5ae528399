# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The rules that the guard of a closed rule looks at. One that is missed here would keep closed requests unnoticed."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._routing.proofs import rivals_by_rule
from ansible_collections.l7lb.cloud.plugins.module_utils._routing.router import router_for
from ansible_collections.l7lb.cloud.plugins.plugin_utils._registry import dialect_named
from ansible_collections.l7lb.cloud.tests.unit.support.plans import Builder, key


@pytest.mark.parametrize(
    ("provider", "own", "rivals", "others"),
    [
        ("clb", "a.com /a/", ["a.com /", "a.com =/a/b", "a.com ~x$", "a.com ~*^/A"], ["a.com /b", "b.com /a/"]),
        ("clb", "a.com ~^/a$", ["a.com ^~/a/", "a.com /%61"], ["a.com ^~/b/", "a.com ~^/b"]),
        ("ucloud_alb", "a.com ^/a/", ["a.com x$", " ^/a"], ["a.com ^/b", " ^/b"]),
    ],
)
def test_rivals_are_the_rules_that_may_share_a_request(provider, own, rivals, others):
    build = Builder(dialect_named(provider))
    router = router_for(build.dialect, [build.rule(name, [1]) for name in (own, *rivals, *others)])
    assert sorted(rivals_by_rule(router, {"a.com"})[key(own)]) == sorted(map(key, rivals))
