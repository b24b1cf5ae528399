# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Registering, deregistering and weighting targets."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Literal

from ..addresses import is_ip
from ..plugin import Write
from ..refusals import Refused
from ..tencent.rule_seeds import DEFAULT_WEIGHT
from ..wire import Fields
from . import grammar
from .lookup import Lookup, find_rule
from .model import Listener, Rule, Target

Step = Literal["register", "deregister", "weigh"]
# A target, with its listener and the id of its rule.
Item = tuple[Listener, str, Target]
MAX_TARGETS = 20


class TargetWrites(Lookup):
    """The plain actions, each for the targets of one rule."""

    def single(self, step: Step, params: Fields) -> Write:
        listener = self.idle_listener(params)
        rule = find_rule(listener, params)
        grammar.check_size(params["Targets"], MAX_TARGETS, "Targets")
        grammar.check_values(params)
        targets = [target_of(item, params.get("Weight", DEFAULT_WEIGHT)) for item in params["Targets"]]
        if len({target.key for target in targets}) != len(targets):
            raise Refused("repeated", "the same target is given twice")
        present = set(rule.targets)
        for target in targets:
            self.admit(step, rule, target, present)
        return self.write(params, partial(carry_out, step, [(listener, rule.id, target) for target in targets]))

    def admit(self, step: Step, rule: Rule, target: Target, present: set[tuple[str, int]]) -> None:
        """Check one target against those that the rule would have by then, and update them."""
        if rule.target_type != "NODE":
            raise Refused("invalid_parameter", f"{rule.id} forwards to a target group")
        if step == "register":
            if target.key not in present and len(present) >= self.options["target_quota"]:
                raise Refused("quota", f"a rule takes at most {self.options['target_quota']} targets")
            present.add(target.key)
        elif target.key in present:
            present.remove(target.key)
        else:
            raise Refused("invalid_parameter", f"{target.host}:{target.port} is not registered with {rule.id}")


def carry_out(step: Step, items: list[Item], when: float) -> None:
    for listener, rule_id, target in items:
        if live := listener.rules.get(rule_id):
            if step == "register":
                live.targets.setdefault(target.key, replace(target, bound_at=when))
            elif step == "deregister":
                live.targets.pop(target.key, None)
            elif target.key in live.targets:
                live.targets[target.key].weight = target.weight


def target_of(item: Fields, weight: int) -> Target:
    grammar.check_values(item)
    by_ip = "EniIp" in item
    if by_ip == ("InstanceId" in item):
        raise Refused("invalid_parameter", "a target takes either InstanceId or EniIp")
    host = item["EniIp" if by_ip else "InstanceId"]
    if not (is_ip(host) if by_ip else host.startswith("ins-")):
        raise Refused("bad_value", f"there is no {host!r}; any EniIp exists, and any InstanceId that starts with ins-")
    return Target(by_ip, host, item["Port"], item.get("Weight", weight), item.get("Tag", ""))
