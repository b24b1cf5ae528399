# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Histories in which paths are blocked and unblocked, among syncs, shifts, drains, rollbacks and kills."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import DOMAIN, REQUESTS, WEB
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import WHEN_QUIET, Author, History, Step
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Job, Rollback, Sync, Undo
from ansible_collections.l7lb.cloud.tests.unit.simulation.judge import OK_STAYS_TRUE, Breach
from ansible_collections.l7lb.cloud.tests.unit.simulation.shift_histories import BLUE, ShiftAuthor, ShiftJudge

FIRST_SEED = 4_000_000
STAYS_BLOCKED = "a block outlives other runs"
COMES_BACK = "the end of a block puts back what was there"


@dataclass(frozen=True)
class Block(Job):
    """Closes a prefix of the shop's domain."""

    path: str = "/api"

    operation = "block"

    def options(self, world, run):
        return {"listener": WEB, "domain": DOMAIN, "url": self.path, "state": "present"}

    def untrue(self, rules, run):
        return None  # the judge follows its requests

    def closes(self, rule):
        return rule.domain == DOMAIN and rule.path.startswith(self.path)


@dataclass(frozen=True)
class Unblock(Block):
    """Lifts the block of a prefix."""

    def options(self, world, run):
        return super().options(world, run) | {"state": "absent"}

    def deletes(self, rule):
        return self.closes(rule)


class HoldJudge(ShiftJudge):
    """Inside a prefix that is blocked at some time, the promises about blocks replace those about serving."""

    def _blocks_on(self, path):
        return [run for run in self._runs if isinstance(run.job, Block) and path.startswith(run.job.path)]

    def _may_be_held(self, run, path):
        is_blocked = any(one.job.store == run.job.store for one in self._blocks_on(path))
        return is_blocked or super()._may_be_held(run, path)

    def _waits_for_a_hold(self, sync, rule):
        speaks_of_it = (rule.port, rule.path) in sync.declared or sync.job.deletes(rule)
        return speaks_of_it and any(one.job.store == sync.job.store for one in self._blocks_on(rule.path))

    def _lays_or_lifts(self, run):
        return any(isinstance(one.job, Block) for one in (run, *run.takes_back))

    def _closes_again(self, effect):
        """Whether a way back closes a rule that another store's block had closed, and a sync has opened or purged."""
        run, rule = effect.write.run, effect.after or effect.before
        if not isinstance(run.job, (Rollback, Undo)) or not self._blocks_on(rule.path):
            return False
        earlier = [one for moment in self._timeline[:-1] for one in moment.rules.values() if one.name == rule.name]
        return rule.forbids or any(one.forbids or not one.hosts for one in earlier if not one.parked)

    def _check_effect(self, effect):
        if self._lays_or_lifts(effect.write.run) or self._closes_again(effect):
            self._check_stays_drained(effect)
        else:
            super()._check_effect(effect)

    def _check_stays_answered(self, run, request):
        if not (self._lays_or_lifts(run) and self._blocks_on(request[1])):
            super()._check_stays_answered(run, request)

    def _check_stays_closed(self, run, request):
        if not self._blocks_on(request[1]):
            super()._check_stays_closed(run, request)
            return
        before, now = (moment.rule_for(request) for moment in self._timeline[-2:])
        if request[0] == DOMAIN and _is_open(now) and not _is_open(before) and self._is_held_blocked(run, request):
            raise Breach(STAYS_BLOCKED, f"{run} lets {''.join(request)} through to {now}")

    def _is_held_blocked(self, run, request):
        own = [one for one in self._blocks_on(request[1]) if one.job.store == run.job.store and not one.job.check_mode]
        for block in (one for one in own if one.job.__class__ is Block and one.ok and one.ended <= run.started):
            if not self._timeline[block.last].rule_for(request):
                continue  # the listener lacks the domain, for which the playbook fails
            later = (one for one in self._runs if one.ended is None or one.ended >= block.started)
            if any(isinstance(one.job, (Unblock, Undo)) and self._lays_or_lifts(one) for one in later):
                continue
            # Whoever binds a backend there, even with no weight, has ended the block.
            since = (moment.rule_for(request) for moment in self._timeline[block.last : -1])
            if not any(rule and rule.hosts and not rule.forbids for rule in since):
                return True
        return False

    def _check_ok_is_true(self, run):
        if not isinstance(run.job, Block):
            if not (isinstance(run.job, Undo) and any(self._may_be_held(run, one) for one in ("/api", "/img"))):
                super()._check_ok_is_true(run)
            return
        if not self._timeline.is_alone(run, run.first):
            return
        for request in (one for one in REQUESTS if one[0] == DOMAIN and one[1].startswith(run.job.path)):
            now = self._timeline[-1].rule_for(request)
            if isinstance(run.job, Unblock):
                self._check_comes_back(run, request, now)
            elif _is_open(now):
                raise Breach(OK_STAYS_TRUE, f"{run} says ok, but {now} gets {''.join(request)}")

    def _check_comes_back(self, unblock, request, now):
        """For blocks and their ends with one store, and no other job or writer since the first."""
        runs = self._blocks_on(request[1])
        if runs != self._runs[runs[0].number - 1 :] or any(one.job.store != unblock.job.store for one in runs):
            return
        if any(one.ended is None or one.ended > unblock.started for one in self._runs if one is not unblock):
            return
        then = self._timeline[runs[0].first].rule_for(request)
        if not self._timeline.has_other_writers(runs[0].first, *runs) and _weights(then) != _weights(now):
            raise Breach(COMES_BACK, f"{''.join(request)} went to {then}, and {unblock} leaves it to {now}")

    def _check_requests_in_the_end(self, run):
        if not self._lays_or_lifts(run):
            super()._check_requests_in_the_end(run)


def _is_open(rule):
    return bool(rule and not rule.forbids and rule.those("in_rotation"))


def _weights(rule):
    return {host: rule.hosts[host].weight for host in rule.those("in_rotation")} if rule else {}


class HoldHistory(History):
    judge = HoldJudge


class HoldAuthor(ShiftAuthor):
    """Draws the steps of the shifts' family, with a block at the start, and more syncs, blocks and ends of blocks."""

    def history(self):
        self.prefix = self.pick("/api", "/api", "/img")
        first = Step(WHEN_QUIET, Block(**self.common(), path=self.prefix))
        self.jobs.append(first.action)
        history = super().history()
        return HoldHistory(**vars(replace(history, steps=(first, *history.steps))))

    def sync(self):
        if self.chance(0.3):
            return super().sync()
        if self.chance(0.5):
            return Author.sync(self)
        return Sync(
            **self.common(), rules={path: BLUE for port, path in self.rules if port == WEB}, purge=self.chance(0.5)
        )

    def health(self):
        return (
            super().health()
            if self.chance(0.3)
            else self.pick(Block, Unblock, Unblock)(**self.common(), path=self.prefix)
        )
