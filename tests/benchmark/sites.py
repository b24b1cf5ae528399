# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The playbooks on a site of many listeners, and on one of many balancers."""

from __future__ import annotations

import json
import time
from functools import partial
from unittest import mock

from harness import in_turns
from l7lb_sandbox.controls import Controls


def _seed_and_save(bench, name, balancers, listeners):
    """Returns the folder of a site that is as the sandbox has it: 40 rules on each listener."""
    (bench.folder / name).mkdir()
    rules = [
        {"domain": "shop.example.com", "url": f"/p{number}", "backends": [{"ip": "10.0.0.1", "port": 80}]}
        for number in range(40)
    ]
    seeds = []
    for balancer in (f"shop{number}" for number in range(balancers)):
        ports = range(8000, 8000 + listeners)
        own = [{"port": port, "protocol": "http", "rules": rules} for port in ports]
        seeds.append({"provider": "clb", "name": balancer, "listeners": own})
        for port in ports:
            file = {"provider": "clb", "load_balancer": balancer, "listener": port, "rules": rules}
            bench.save(f"{name}/{balancer}-{port}.yaml", json.loads(json.dumps(file)))
    bench.sandbox.reset({"load_balancers": seeds})
    return str(bench.folder / name)


def _playbook(bench, name, src):
    connection = {key: value for key, value in bench.connection().items() if key not in ("load_balancer", "listener")}
    variables = json.dumps({"forward_rules_src": src, "forward_rules_connection": connection})
    return bench.command("ansible-playbook", f"l7lb.cloud.{name}", "-e", variables)


def many_listeners(bench):
    many = _seed_and_save(bench, "sixty", 1, 60)
    [sixty] = in_turns(partial(_playbook, bench, "apply", many))
    apply = partial(_playbook, bench, "apply", _seed_and_save(bench, "thirty", 1, 30))
    bench.against_ping("`apply` with no change, 30 CLB listeners of 40 rules", apply, 2, 10, 300)
    [thirty] = in_turns(apply)
    ratio = sixty.seconds / thirty.seconds
    figure = f"{sixty.seconds:.2f} s ({ratio:.2f}x), {len(sixty.calls)} calls"
    bench.report("The same with 60 listeners", figure, f"30: {thirty.seconds:.2f} s", "2x", ratio <= 2)


def many_balancers(bench):
    one, eight = _seed_and_save(bench, "one", 1, 1), _seed_and_save(bench, "eight", 8, 1)
    answer = Controls.answer

    def slowly(*arguments):
        time.sleep(0.1)  # before the sandbox takes its lock, as on the way to a service
        return answer(*arguments)

    with mock.patch.object(Controls, "answer", slowly):
        small, large = in_turns(*(partial(_playbook, bench, "drift", src) for src in (one, eight)))
    ratio = large.seconds / small.seconds
    figure = f"{large.seconds:.2f} s ({ratio:.2f}x), {len(large.calls)} calls"
    bench.report("`drift` on 8 balancers, 100 ms a call", figure, f"one: {small.seconds:.2f} s", "1.5x", ratio <= 1.5)
