# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Counts the cloud tasks of common jobs, against the least that the API allows. They run one at a time, for seconds each."""

from __future__ import annotations

from harness import main

HOST_PREFIXES = {"bmlb": "cpm", "clb": "ins"}


def host(number, provider="clb"):
    return {"instance_id": f"{HOST_PREFIXES[provider]}-{number:08}", "port": 80}


def paths(numbers, hosts):
    """Rules on five domains."""
    return [{"domain": f"d{n % 5}.example.com", "url": f"/p{n}", "backends": list(map(host, hosts))} for n in numbers]


def count(bench, title, least, module, **arguments):
    connection = {name: value for name, value in bench.connection().items() if name not in arguments}
    tasks = len(bench.ad_hoc(f"l7lb.cloud.{module}", connection | arguments).writes)
    bench.report(title, f"cloud tasks: {tasks}", f"the API's least: {least}", least, tasks == least)


def cloud_tasks(bench):
    bench.seed(paths(range(40), [1, 2]), "clb")
    one = {"instance_id": host(1)["instance_id"]}
    count(bench, "CLB, drain a host in 40 rules", 1, "clb_backend", state="drained", **one)
    count(bench, "CLB, restore it", 1, "clb_backend", state="serving", **one)
    count(bench, "CLB, add a host to 40 rules", 1, "clb_forward_rule", rules=paths(range(40), [1, 2, 3]))

    # One task binds and one unbinds.
    bench.seed(paths(range(50), [1, 2]), "clb")
    count(bench, "CLB, swap the backends of 50 rules", 2, "clb_forward_rule", rules=paths(range(50), [3, 4]))

    # One task creates them parked and one binds. ModifyRule moves one rule into place.
    bench.seed(paths(range(5), [1]), "clb")
    count(bench, "CLB, 35 new rules on live domains", 37, "clb_forward_rule", rules=paths(range(5, 40), [2]))

    # One task creates the domain parked and one binds. The third, its rename, is all that avoiding the gap costs.
    bench.seed([{"domain": "*.example.com", "url": "/", "health_check": False, "backends": [host(1)]}], "clb")
    shop = [{"domain": "shop.example.com", "url": url, "backends": [host(2)]} for url in ("/", "/api", "/cart")]
    count(bench, "CLB, a new domain takes over from a wildcard", 3, "clb_forward_rule", rules=shop)

    domains = [{"domain": f"d{n}.example.com", "url": "/", "backends": [host(1, "bmlb")]} for n in range(50)]
    bench.seed(domains)
    absent = [{"domain": rule["domain"], "url": "/", "state": "absent"} for rule in domains[1:]]
    count(bench, "BMLB, delete 49 domains", 1, "bmlb_forward_rule", rules=absent)


if __name__ == "__main__":
    main({"cloud_tasks": cloud_tasks})
