# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The compare filter."""

from __future__ import annotations

import pytest
import yaml
from ansible.errors import AnsibleFilterError

from ansible_collections.l7lb.cloud.tests.unit.support.filters import compare, name_of, rules_of


def moved(review):
    return {(name_of(one["before"]), one["after"] and name_of(one["after"])): one["request"] for one in review["moves"]}


def test_each_pair_of_rules_gets_its_shortest_request():
    old = rules_of("a.com /admin", "a.com /old")
    review = compare(old, rules_of("a.com /admin", "a.com ~^/admin/[^/]+/settings$"))
    assert review["moves_complete"] and "undecided" not in review and all(one["certain"] for one in review["moves"])
    requests = moved(review)
    assert requests.pop(("a.com /old", None)) == "http://a.com/old"
    [(pair, request)] = requests.items()
    assert pair == ("a.com /admin", "a.com ~^/admin/[^/]+/settings$")
    assert len(request) == len("http://a.com/admin/x/settings")


def test_the_same_requests_under_other_backends_do_not_move():
    old, new = ([{"domain": "a.com", "url": "/", "pool": name}] for name in ("blue", "green"))
    pools = {"blue": [{"ip": "10.0.0.1", "port": 80}], "green": [{"ip": "10.0.0.2", "port": 80}]}
    assert compare(old, new, "clb", pools=pools) == {"moves": [], "moves_complete": True, "more_moves": False}


def test_an_empty_list_is_a_listener_without_rules():
    assert moved(compare(rules_of("a.com /"), [])) == {("a.com /", None): "http://a.com/"}
    assert compare([], rules_of("a.com /"))["moves"] == []


def test_a_back_reference_is_named_and_not_guessed():
    review = compare(rules_of("a.com /"), rules_of("a.com /", r"a.com ~^/(\w+)/\1$"))
    assert not review["moves_complete"] and [one["url"] for one in review["undecided"]] == [r"~^/(\w+)/\1$"]


def write(folder, name, rules, **header):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(yaml.safe_dump(header | {"rules": rules_of(*rules)}))
    return str(folder)


def test_folders_name_their_provider_and_the_listener_is_chosen(tmp_path):
    for folder, more in (("old", []), ("new", ["a.com ^/b$"])):
        write(tmp_path / folder, "80.yml", ["a.com ^/"], provider="ucloud_alb", listener=80)
        write(tmp_path / folder, "443.yml", ["a.com ^/a" if more else "a.com ^/[ab]", *more], listener=443)
    old, new = str(tmp_path / "old"), str(tmp_path / "new")
    assert compare(old, new, listener=80)["moves"] == []
    assert moved(compare(old, new, listener=443))["a.com ^/[ab]", "a.com ^/b$"] == "http://a.com/b"
    with pytest.raises(AnsibleFilterError, match="Choose with provider, load_balancer and listener"):
        compare(old, new)


def test_one_side_may_leave_the_provider_to_the_other_but_not_name_another():
    named = {"provider": "ucloud_alb", "rules": rules_of("a.com ^/a")}
    assert compare(named, named["rules"])["moves"] == compare(named["rules"], named)["moves"] == []
    with pytest.raises(AnsibleFilterError, match="new: is for clb, and the old rules for ucloud_alb"):
        compare(named, {"provider": "clb", "rules": rules_of("a.com /a")})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (rules_of("a.com /"), [{"domain": "a.com"}], r"new\.rules\[0\]: url: is required"),
        ([{"domain": "a.com"}], rules_of("a.com /"), r"compare: rules\[0\]: url: is required"),
        (rules_of("a.com /"), None, "new: is required"),
    ],
)
def test_an_error_says_on_which_side_it_is(old, new, words):
    with pytest.raises(AnsibleFilterError, match=words):
        compare(old, new)


def test_a_listener_that_starts_to_redirect_takes_the_requests_of_every_rule():
    listener = {"port": 80, "protocol": "http"}
    old = {"provider": "ucloud_alb", "listener": listener, "rules": rules_of("a.com ^/")}
    new = old | {"listener": listener | {"redirect_port": 443}}
    assert moved(compare(old, new)).keys() == {("a.com ^/", None), ("_", None)}
    assert moved(compare(new, old)) == {}
    assert moved(compare(new, new | {"rules": []})) == {}
