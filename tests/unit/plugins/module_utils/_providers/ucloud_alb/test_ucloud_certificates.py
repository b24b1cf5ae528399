# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""UCloud's default and extra certificates, and its store."""

from __future__ import annotations

import json

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.replies import tamper


def seed(alb, bound, unbound=(), **options):
    """Seed the sandbox. The certificates get the ids ssl-0, ssl-1 and so on."""
    stored = [{"provider": "ucloud_alb", "id": f"ssl-{n}", **one.entry} for n, one in enumerate([*bound, *unbound])]
    rules = [alb.rule(domain, "/", [1]) for domain in ("a.com", "b.com")]
    layout = alb.layout(rules, {"certificates": [one["id"] for one in stored[: len(bound)]]})
    alb.sandbox.reset(layout | {"certificates": stored}, options)


def served(alb, port=443):
    chains = {one["id"]: one["cert"] for one in alb.sandbox.state()["certificates"]}
    return [chains[one] for one in alb.listener(port)["certificates"]]


def renew(alb, *certificates, port=443):
    return succeeded(alb.run("listener", port=port, certificates=[one.entry for one in certificates]))


def test_a_new_listener_gets_the_first_as_its_default_and_the_others_as_extras(alb):
    given = [issue("a.com"), issue("b.com")]
    renew(alb, *given, port=8443)
    assert alb.writes == ["CreateSSL", "CreateSSL", "CreateListener", "AddSSLBinding"]
    assert served(alb, 8443) == [one.chain for one in given]


def test_an_extra_is_bound_before_the_old_one_goes_and_an_expired_stranger_stays(alb):
    default, expired, new = issue("a.com"), issue("c.com", starts=-99), issue("b.com")
    seed(alb, [default, issue("b.com"), expired], shuffle=True)
    result = renew(alb, new)
    assert alb.writes == ["CreateSSL", "AddSSLBinding", "DeleteSSLBinding"]
    assert served(alb) == [default.chain, expired.chain, new.chain]
    assert [one["id"] for one in result["old_certificates"]] == ["ssl-1"]


@pytest.mark.parametrize("reading", ["keeps_extras", "drops_extras"])
def test_extras_outlast_a_new_default(alb, reading):
    extra, new = issue("b.com"), issue("a.com")
    seed(alb, [issue("a.com"), extra], new_default_certificate=reading)
    renew(alb, new)
    assert served(alb) == [new.chain, extra.chain]
    assert ("AddSSLBinding" in alb.writes) == (reading == "drops_extras")


@pytest.mark.parametrize("reading", ["keeps_extras", "drops_extras"])
def test_a_certificate_that_is_split_in_two_stays_until_the_extra_is_bound(alb, reading):
    given = [issue("a.com"), issue("b.com")]
    seed(alb, [issue("a.com", "b.com")], new_default_certificate=reading)
    renew(alb, *given)
    assert alb.writes[2:4] == ["AddSSLBinding", "UpdateListenerAttribute"]
    assert served(alb) == [one.chain for one in given]
    assert not renew(alb, *given)["changed"]


@pytest.mark.parametrize("action", ["CreateSSL", "AddSSLBinding"])
def test_after_a_lost_reply_the_list_decides(alb, action):
    default, new = issue("a.com"), issue("b.com")
    seed(alb, [default])
    alb.sandbox.inject("lost_reply", action=action)
    renew(alb, default, new)
    assert alb.writes == ["CreateSSL", "AddSSLBinding"] and served(alb) == [default.chain, new.chain]
    assert "lost_reply" in [call["outcome"] for call in alb.sandbox.calls]


def test_an_earlier_upload_is_found_on_a_later_page(alb):
    new, other = issue("a.com"), issue("c.com")
    seed(alb, [issue("a.com")], [other] * 100 + [new])
    renew(alb, new)
    assert alb.writes == ["UpdateListenerAttribute"] and alb.listener()["certificates"] == ["ssl-101"]


def test_keys_that_the_store_sends_back_appear_nowhere(alb):
    old, new, replies = issue("a.com"), issue("a.com"), []
    seed(alb, [old])
    tamper(alb, "DescribeSSLV2", lambda body: replies.append(body) or body)
    shown = json.dumps([alb.run("load_balancer_info"), renew(alb, new), alb.sandbox.calls])
    for one in (old, new):
        assert one.shows_key_in(json.dumps(replies)) and not one.shows_key_in(shown)


def test_a_store_that_gives_no_content_still_tells_names_and_uploads(alb):
    def without_content(body):
        return body | {"DataSet": [item | {"SSLContent": ""} for item in body["DataSet"]]}

    default, new = issue("a.com"), issue("b.com")
    seed(alb, [default, issue("c.com", "b.com")])
    tamper(alb, "DescribeSSLV2", without_content)
    assert renew(alb, new)["old_certificates"][0]["names"] == ["c.com", "b.com"]
    assert served(alb) == [default.chain, new.chain] and not renew(alb, new)["changed"]


@pytest.mark.parametrize("unknown_ids", ["empty", "error"])
def test_an_unknown_id_is_refused(alb, unknown_ids):
    seed(alb, [issue("a.com")], unknown_ids=unknown_ids)
    assert "has no certificate 'ssl-9'" in alb.run("listener", port=443, certificates=[{"id": "ssl-9"}])["msg"]
    assert alb.writes == []


def test_a_store_that_fails_is_not_taken_to_lack_the_id(alb):
    seed(alb, [issue("a.com", "b.com")])
    alb.sandbox.inject("internal_error", action="DescribeSSLV2", times=0)
    result = alb.run("listener", port=443, certificates=[{"id": "ssl-0"}], wait_timeout=5)
    assert result["failed"] and "DescribeSSLV2: " in result["msg"] and alb.writes == []
