# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Histories in which requests are shifted between two pools, among drains, syncs, rollbacks and kills."""

from __future__ import annotations

from dataclasses import dataclass

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import DOMAIN, WEB
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import Author, History
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Sync
from ansible_collections.l7lb.cloud.tests.unit.simulation.judge import Breach, Judge

FIRST_SEED = 3_000_000
BLUE, GREEN = {1: 10, 2: 30, 3: 10}, {4: 10, 5: 10}
NO_OVERSHOOT = "a shift never overshoots"
SHARE_STAYS = "the share of a shift outlives other runs"


def green_share(rule):
    weights = {host: rule.hosts[host].weight for host in rule.those("in_rotation")}
    return 100 * sum(weights.get(host, 0) for host in GREEN) / (sum(weights.values()) or 1)


@dataclass(frozen=True)
class Shift(Sync):
    """Gives the green pool a share of some rules."""

    paths: tuple = ("/",)
    percent: int = 0
    # A shift sets weights even so. It tells the judge that they are not the declared ones.
    keep_weights: bool = True

    def options(self, world, run):
        spelling = world.spelling
        pools = {"blue": BLUE, "green": GREEN}
        return super().options(world, run) | {
            "rules": [spelling.key(path) | {"pool": "blue"} for path in self.paths],
            "pools": {name: [spelling.backend(*pair) for pair in pool.items()] for name, pool in pools.items()},
            "shift": {"from": "blue", "to": "green", "percent": self.percent, "nothing_else": True},
        }

    def declared(self, world):
        hosts = (BLUE if self.percent < 100 else {}) | (GREEN if self.percent else {})
        return {(WEB, path): hosts for path in self.paths}

    def untrue(self, rules, run):
        own = [rule for rule in rules if rule.domain == DOMAIN and (rule.port, rule.path) in run.declared]
        return next((f"it is {rule}" for rule in own if abs(green_share(rule) - self.percent) > 1.001), None)


class ShiftJudge(Judge):
    def _shifts_known_to(self, run):
        return [one for one in self._runs if isinstance(one.job, Shift) and one.job.store == run.job.store]

    def _may_be_held(self, run, path):
        return self._keeps_share(run, path)

    def _keeps_share(self, run, path):
        """Files that name other hosts than the blue ones have changed the rule's pool, which ends the hold."""
        names_blue = run.job.__class__ is Sync and run.job.rules.get(path, {}).keys() <= BLUE.keys()
        return names_blue and any(path in one.job.paths for one in self._shifts_known_to(run))

    def _may_have_idled(self, run):
        return super()._may_have_idled(run) or any(one is not run for one in self._shifts_known_to(run))

    def _check_effect(self, effect):
        super()._check_effect(effect)
        run, before, after = effect.write.run, effect.before, effect.after
        if not (before and after and self._keeps_share(run, before.path)) or self._could_not_see(effect):
            return
        shift = self._shifts_known_to(run)[-1]
        if not shift.ok or shift.job.check_mode or shift.ended > run.started or before.path not in shift.job.paths:
            return
        # A run in between may have ended the hold, also with nothing to write.
        between = [
            one for one in self._runs if one not in (run, shift) and (one.ended is None or one.ended > shift.started)
        ]
        if any(isinstance(one.job, Sync) and not self._keeps_share(one, before.path) for one in between):
            return
        is_as_left = all(
            one.hosts.keys() == before.hosts.keys() for one in self._timeline.versions(effect.rule_id, shift.last)[:-1]
        )
        if is_as_left and green_share(before) and green_share(after) != green_share(before):
            raise Breach(SHARE_STAYS, f"{run} goes from {before}, which {shift} has shifted, to {after}")

    def write_landed(self, write):
        super().write_landed(write)
        run = write.run
        if not isinstance(run.job, Shift):
            return
        for rule_id, rule, _weights in self._declared_rules(run):
            start = self._timeline[run.writes[0].knows].rules.get(rule_id)
            if not start or self._timeline.changed_by_others(run, run.writes[0].knows, rule_id):
                continue
            if green_share(rule) > max(green_share(start), run.job.percent) + 1.001:
                raise Breach(NO_OVERSHOOT, f"{run} goes from {start} to {rule}")


class ShiftHistory(History):
    judge = ShiftJudge


class ShiftAuthor(Author):
    """Draws the steps of the rules' family, with shifts in place of most syncs."""

    def __init__(self, seed):
        super().__init__(seed)
        self.rules = dict.fromkeys(self.rules, BLUE)
        self.named_hosts = [*BLUE, *GREEN]

    def history(self):
        return ShiftHistory(**vars(super().history()))

    def sync(self):
        if self.chance(0.15):
            return super().sync()
        return Shift(
            **self.common(),
            paths=tuple(path for port, path in self.rules if port == WEB),
            percent=self.pick(0, 5, 25, 50, 90, 100),
            min_healthy=1 if self.chance(0.2) else None,
        )
