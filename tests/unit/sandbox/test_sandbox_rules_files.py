# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Rules files as seeds: the sandbox reads them with its own code, and must end where the modules would."""

from __future__ import annotations

import pytest
from l7lb_sandbox.inputs import SandboxError

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import weights
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save


def files_of(cloud):
    idle = [] if cloud.provider == "ucloud_alb" else [cloud.host(3, weight=0)]
    pools = {
        "blue": [cloud.host(1), cloud.host(2), *idle],
        "green": [cloud.host(number) for number in range(4, 11)],
        "spare": [cloud.host(11, weight=5), cloud.host(12, weight=20)],
    }
    root = cloud.rule("", "/") | {"domain": None, "domains": ["a.example.com", "b.example.com"]}
    rules = [
        root,
        cloud.rule("a.example.com", "/own", [20]),
        cloud.rule("a.example.com", "/green", pool="green"),
        cloud.rule("a.example.com", "/canary", split={"blue": 95, "green": "5%", "spare": 0}),
        cloud.rule("a.example.com", "/thirds", split={"blue": 33, "green": 33, "spare": 33}),
    ]
    header = {"provider": cloud.provider, "load_balancer": "shop", "listener": 443, "version": 2, "x-note": 1}
    return [header | {"defaults": {"pool": "blue"}, "rules": rules}, {"pools": pools}]


def test_applying_the_files_that_seeded_a_listener_is_quiet(cloud, tmp_path):
    files = files_of(cloud)
    cloud.seed(files)
    cloud.quiet(src=[save(tmp_path / f"{number}.json", file) for number, file in enumerate(files)])

    live = weights(cloud.live()["a.example.com", files[0]["rules"][3]["url"]])
    canary = [weight for _host, weight in sorted(live.items()) if weight]
    assert len(canary) == 9
    assert sum(canary[:2]) / sum(canary) == pytest.approx(0.95, abs=0.01)


def test_one_file_seeds_like_several(cloud):
    rules, pools = files_of(cloud)
    cloud.seed([rules, pools])
    expected = cloud.snapshot()
    cloud.seed(listener={"rules": rules | pools})
    assert cloud.snapshot() == expected


@pytest.mark.parametrize("api", ["bmlb3", "clb"])
def test_a_seed_takes_the_vendors_names_as_a_rules_file_does(start_cloud, tmp_path, api):
    cloud = start_cloud(api)
    check = {"healthSwitch": 1, "intervalTime": 7, "healthNum": 4, "unhealthNum": 6, "httpCode": 6}
    page = {"httpCheckPath": "/up", "httpCheckDomain": "a.com"}
    rule = cloud.rule("a.com", "/", [1], balanceMode="ip_hash", sessionExpire=900, **check, **page)
    file = {"defaults": {"session_expire": 60}, "rules": [rule]}
    cloud.seed([file])
    assert cloud.live()["a.com", "/"]["session_expire"] == 900
    cloud.quiet(src=save(tmp_path / "rules.json", file))


ONE = [{"ip": "10.0.0.1", "port": 80}]
MANY = [{"ip": f"10.0.1.{number}", "port": 80} for number in range(30)]


@pytest.mark.parametrize(
    ("rule", "other_file", "cause"),
    [
        ({"pool": "on"}, {}, r"rules\[0\]\[0\].pool: there is no pool 'on'; known pools: one, many"),
        ({"pool": "one", "backends": []}, {}, "only one of"),
        ({"domains": ["b.example.com"]}, {}, "either 'domain' or"),
        ({"split": {"one": 50, "many": 40}}, {}, "add up to 100, not 90"),
        ({"split": {"one": "half"}}, {}, "split.one must be a percentage"),
        ({"split": {"one": 99, "many": 1}}, {}, "no weights up to 100"),
        ({"split": {"none": 100}}, {"pools": {"none": []}}, "no backend has weight"),
        ({}, {"pools": {"one": MANY}}, "pools.one differs"),
        ({}, {"pols": {}}, "unknown key 'pols'"),
    ],
)
def test_a_mistake_is_refused_with_its_place(start_cloud, rule, other_file, cause):
    file = {"pools": {"one": ONE, "many": MANY}, "rules": [{"domain": "a.example.com", "url": "/"} | rule]}
    with pytest.raises(SandboxError, match=cause):
        start_cloud("clb").seed([file, {"rules": []} | other_file])


@pytest.mark.parametrize("by_default", [False, True])
def test_a_seed_takes_closed_rules(cloud, tmp_path, by_default):
    closed, backends = {"closed": True}, {"backends": [cloud.host(1)]}
    defaults, admin, root = (closed, {}, backends) if by_default else (backends, closed, {})
    file = {"defaults": defaults, "rules": [cloud.rule("a.com", "/admin/", **admin), cloud.rule("a.com", "/", **root)]}
    cloud.seed([file])
    assert [len(weights(cloud.live()["a.com", rule["url"]])) for rule in file["rules"]] == [0, 1]
    cloud.quiet(src=save(tmp_path / "rules.json", file))
    with pytest.raises(SandboxError, match="both 'closed' and 'backends'"):
        cloud.seed([cloud.rule("a.com", "/", [1], closed=True)])
