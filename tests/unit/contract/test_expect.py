# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""'prefix' and 'unserved' in a task's expect."""

from __future__ import annotations


def test_a_plan_that_breaks_one_is_refused_before_any_write(cloud):
    exact = {"match_mode": "wildcard"} if cloud.provider == "ucloud_alb" else {}
    api, deeper, admin = (cloud.rule("a.com", path, [1], **exact) for path in ("/api", "/api/v2", "/admin"))
    expect = [
        {"prefix": "https://a.com/api/", "domain": "a.com", "url": api["url"]},
        {"prefix": "https://a.com/ad", "unserved": True},
    ]
    assert cloud.apply(rules=[api], expect=expect)["changed"]
    assert "http://a.com/api/v2, which is under" in cloud.refused(rules=[deeper], expect=expect)["msg"]
    assert "http://a.com/admin, which is under" in cloud.refused(rules=[admin], expect=expect)["msg"]
