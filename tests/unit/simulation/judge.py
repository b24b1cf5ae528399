# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The promises of docs/applying.md, checked against the sandbox's states and the runs' results alone.

Nothing here comes from plugins/. The checks that a promise needs are named after it in each Breach.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import EXTRA, REQUESTS, WEB, Rule, path_of
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Drain, Restore, Rollback, Sync, Undo, hosts_in
from ansible_collections.l7lb.cloud.tests.unit.simulation.record import Write

KEEPS_SERVING = "a rule that serves keeps serving"
DECIDES_ON_NOW = "decide on what is there now"
RETRY_IS_JUDGED = "a retry is judged like the first try"
OK_STAYS_TRUE = "ok stays true"
UNKNOWN_IS_UNSAFE = "unknown is not safe"
NOTHING_MEANS_NOTHING = "nothing means nothing"
STAYS_DRAINED = "a drained host stays drained"
ZERO_STAYS = "a weight of 0 that the store cannot explain is not raised"
GOES_BACK = "after a rollback, every request goes where it went before"
STAYS_ANSWERED = "what is answered stays answered"
ONE_AT_A_TIME = "one run writes at a time"
STAYS_CLOSED = "what is closed stays closed"

# The writes that neither overwrite nor take away.
_BINDS = re.compile("Bind|(Batch)?Register")
_ADDS = re.compile(f"Create|Upload|AddTargets|{_BINDS.pattern}")
# For how long a write without a task is waited for.
_SECONDS_IN_FLIGHT = 60


class Breach(BaseException):
    """A broken promise. It is no Exception, so that the code on trial cannot catch it."""

    def __init__(self, promise, how):
        super().__init__(f"{promise}: {how}")
        self.promise = promise


class Effect(NamedTuple):
    """What a write did to one rule. Before a create and after a delete, the rule is None."""

    write: Write
    rule_id: str
    before: Rule | None
    after: Rule | None

    @property
    def lost(self):
        """The hosts that may have been serving, and are now out of rotation."""
        if not self.before or not self.after or self.after.parked:
            return set()
        return self.before.those("may_serve") - self.after.those("in_rotation")


class Shortfall(NamedTuple):
    """A write left a rule too few backends, through a change that its run could not have seen."""

    effect: Effect
    moment: int
    fewest: int


class BaseJudge:
    """Raises Breach at the first broken promise. These checks hold for every family of histories."""

    def __init__(self, api, timeline, runs):
        self._api = api
        self._timeline = timeline
        self._runs = runs

    def write_sent(self, write):
        run = write.run
        if run.job.blank is not None:
            raise Breach(NOTHING_MEANS_NOTHING, f"{run} writes, though its listener is blank")
        if run.job.check_mode:
            raise Breach("check mode writes nothing", f"{run} sends {write.action}")
        if write.after_a_wait and not _ADDS.match(write.action):
            raise Breach(DECIDES_ON_NOW, f"{run} sends {write.action} with no read since its last wait")
        if not write.outlived_lease:
            self._check_writes_alone(write)

    def _check_writes_alone(self, write):
        run = write.run
        for other in self._runs:
            is_rival = other.job.controller == run.job.controller and other.job.machine != run.job.machine
            if is_rival and any(one.sent > run.read_at and not one.outlived_lease for one in other.writes):
                raise Breach(ONE_AT_A_TIME, f"{run} sends {write.action}, though {other} wrote since its last read")

    def _check_no_ok_is_overtaken(self, write):
        owner = write.run
        if owner.ok:
            raise Breach(OK_STAYS_TRUE, f"{owner} said ok before its {write.action} took effect")
        for run in self._runs:
            if not run.ok or run.job.controller != owner.job.controller or run.started < write.sent:
                continue
            # Check mode takes no lock, so it may look on while another run is at work.
            if run.job.check_mode and (owner.ended is None or owner.ended > run.started):
                continue
            # Nor does it wait for a lease, which alone covers a write that a killed holder has not pushed word of.
            if run.job.check_mode and owner.killed and run.job.machine != owner.job.machine:
                continue
            gave_up = run.ended - run.started >= run.job.wait_timeout and run.result["notes"]
            if write.has_task or not (gave_up or run.ended - write.sent >= _SECONDS_IN_FLIGHT):
                raise Breach(OK_STAYS_TRUE, f"{run} said ok while the {write.action} of {owner} was in flight")

    def _check_blame(self, run):
        if run.error_name != "EditedMeanwhile" or self._timeline.has_other_writers(run.first, run):
            return
        # The timeline does not show a write that binds another copy of the same certificate.
        writes = (write for other in self._runs if other is not run for write in other.writes)
        if not any(one.accepted and one.sent >= run.started and one.action == "ModifyListener" for one in writes):
            raise Breach(DECIDES_ON_NOW, f"{run} blames an edit that nobody made")


class Judge(BaseJudge):
    """The promises about rules and their backends."""

    def __init__(self, api, timeline, runs):
        super().__init__(api, timeline, runs)
        self._effects = []
        self._shortfalls = []

    def write_landed(self, write):
        before, after = (moment.rules for moment in self._timeline[-2:])
        self._check_no_ok_is_overtaken(write)
        for rule_id in before | after:
            effect = Effect(write, rule_id, before.get(rule_id), after.get(rule_id))
            if effect.before != effect.after:
                self._check_effect(effect)
                self._effects.append(effect)
        if self._timeline.is_alone(write.run, write.knows):
            for request in REQUESTS:
                self._check_stays_answered(write.run, request)
                self._check_stays_closed(write.run, request)

    def _check_effect(self, effect):
        self._check_enough_serve(effect)
        self._check_arrival_serves(effect)
        self._check_edits_survive(effect)
        self._check_expectation(effect)
        self._check_replacements_serve(effect)
        self._check_stays_drained(effect)
        self._check_zero_stays(effect)

    def run_ended(self, run):
        if run.killed:
            return
        if run.job.blank is not None and run.ok:
            raise Breach(NOTHING_MEANS_NOTHING, f"{run} succeeds, though its listener is blank")
        self._check_blame(run)
        for shortfall in self._shortfalls:
            if shortfall.effect.write.run is run:
                self._check_taken_back(shortfall)
        self._check_dead_are_unbound(run)
        if run.ok and not run.job.check_mode:
            self._check_ok_is_true(run)
            self._check_dead_are_named(run)
            self._check_restored_weight(run)
            self._check_requests_in_the_end(run)
            self._check_requests_go_back(run)

    # What several checks ask.

    def _could_not_see(self, effect, *other_rule_ids):
        """Whether something that bears on the write changed after its run last began to read."""
        write = effect.write
        hosts = {host for rule in (effect.before, effect.after) if rule for host in rule.hosts}
        return any(
            self._timeline.changed_by_others(write.run, write.knows, rule_id, hosts)
            for rule_id in (effect.rule_id, *other_rule_ids)
        )

    def _as_read(self, run, rule_id):
        """The rule at each of the run's reads, or None where it was not there."""
        return [self._timeline[moment].rules.get(rule_id) for moment in run.reads]

    def _effects_of(self, run, rule_id):
        return [one for one in self._effects if one.write.run is run and one.rule_id == rule_id]

    def _bound_by(self, run, rule_id):
        own = [one for one in self._effects_of(run, rule_id) if one.after]
        return {host for one in own for host in one.after.hosts if not one.before or host not in one.before.hosts}

    def _may_be_held(self, run, path):
        """Whether a shift or a block may keep a rule from being as the run declares it."""
        return False

    def _waits_for_a_hold(self, sync, rule):
        """Whether a sync has declared something for a rule that a block keeps from it."""
        return False

    def _in_force(self, run):
        """What the run declares, less what may be held."""
        return {place: weights for place, weights in run.declared.items() if not self._may_be_held(run, place[1])}

    def _declared_rules(self, run):
        """Each live rule that the run declares: its id, the rule, and the declared weights."""
        for rule_id, rule in self._timeline[-1].rules.items():
            if (rule.port, rule.path) in self._in_force(run):
                yield rule_id, rule, run.declared[rule.port, rule.path]

    # A rule that serves keeps serving, and unknown is not safe.

    def _check_enough_serve(self, effect):
        if not effect.lost:
            return
        run = effect.write.run
        # Backends that came into service while the run was at work do not raise the bar.
        had = min(len(rule.those("may_serve")) for rule in [effect.before, *self._as_read(run, effect.rule_id)] if rule)
        fewest = min(run.job.min_serving, had)
        if not effect.after.hosts and self._was_found_empty(run.takes_back, effect.rule_id):
            return
        if len(effect.after.those("serves")) >= fewest:
            return
        if self._could_not_see(effect):
            self._shortfalls.append(Shortfall(effect, self._timeline.now, fewest))
            return
        in_doubt = effect.before.those("may_serve") != effect.before.those("serves")
        promise = UNKNOWN_IS_UNSAFE if in_doubt else KEEPS_SERVING
        raise Breach(promise, f"{run} leaves {effect.after} with fewer than {fewest} serving")

    def _was_found_empty(self, runs, rule_id):
        """Whether one of the runs gave an empty rule its first backend, so that a rollback is to empty it."""
        return any(one.before and not one.before.hosts for run in runs for one in self._effects_of(run, rule_id))

    def _check_taken_back(self, shortfall):
        effect, run = shortfall.effect, shortfall.effect.write.run
        for moment in self._timeline[shortfall.moment :]:
            rule = moment.rules.get(effect.rule_id)
            if rule and effect.lost & rule.those("in_rotation") and moment.is_by(run):
                if run.ok:
                    raise Breach(KEEPS_SERVING, f"{run} takes a write back, and yet succeeds")
                return
            is_over = not rule or len(rule.those("serves")) >= shortfall.fewest
            if is_over or all(moment.health.get(host) == "dead" for host in effect.lost):
                return
        is_in_doubt = any(change["status"] == "unknown" for change in run.result.get("changes", ()))
        was_hindered = run.writes[-1] is not effect.write and not any(
            one.write is run.writes[-1] for one in self._effects
        )
        if run.ok or not (is_in_doubt or was_hindered):
            raise Breach(KEEPS_SERVING, f"{run} does not take back the {effect.write.action} that left {effect.after}")

    def _check_arrival_serves(self, effect):
        """A new path takes its requests from "/"."""
        rule, run = effect.after, effect.write.run
        if not rule or rule.parked or (effect.before and not effect.before.parked) or rule.those("serves"):
            return
        for root_id, root in self._timeline[-2].rules.items():
            if (root.port, root.path) == (rule.port, "/"):
                served = all(one and one.those("serves") for one in [root, *self._as_read(run, root_id)])
                if served and not self._could_not_see(effect, root_id):
                    raise Breach(KEEPS_SERVING, f"{run} lets {rule} take requests from {root}")

    # What is answered stays answered, and what is closed stays closed.

    def _rules_for(self, run, request):
        """The rule that got a request, or None, at each moment since the run began."""
        return [moment.rule_for(request) for moment in self._timeline[run.first :]]

    def _check_stays_answered(self, run, request):
        *earlier, now = self._rules_for(run, request)
        if (now and now.those("may_serve")) or not all(rule and rule.those("serves") for rule in earlier):
            return
        changes_domain = not now or now.domain != earlier[0].domain
        if not (_asks_to_end(run.job, earlier, now) or (changes_domain and run.job.allows("gap"))):
            how = f"{run} sends {''.join(request)} from {earlier[-1]} to {now or 'no rule'}"
            raise Breach(STAYS_ANSWERED, how)

    def _check_stays_closed(self, run, request):
        *earlier, now = self._rules_for(run, request)
        if not (now and now.those("may_serve")) or not _is_closed(run.job, earlier[0]):
            return
        closed = earlier[0]
        # Its own requests may be on their way to another rule, but someone else may also have opened it.
        stays = all(closed in moment.things.values() for moment in self._timeline[run.first :])
        is_reopened = closed.place in getattr(run.job, "rules", ()) and not run.job.closes(closed)
        if not stays or is_reopened or run.job.deletes(closed) or now.path.startswith(closed.path):
            return
        if not any(rule and rule.those("in_rotation") for rule in earlier):
            raise Breach(STAYS_CLOSED, f"{run} lets {''.join(request)} past {closed} to {now}")

    def _check_requests_in_the_end(self, run):
        """A gap is over when its run says ok, and a path that the run closes is closed."""
        if not self._timeline.is_alone(run, run.first):
            return
        closed = [rule for rule in self._timeline[-1].other_rules.values() if run.job.closes(rule)]
        was_closed = [rule for rule in self._timeline[run.first].other_rules.values() if _is_closed(run.job, rule)]
        for request in REQUESTS:
            rules = self._rules_for(run, request)
            first, last = rules[0], rules[-1]
            if not (last and last.those("in_rotation")):
                if first and first.those("serves") and not _asks_to_end(run.job, [first], last):
                    raise Breach(STAYS_ANSWERED, f"{run} says ok, and leaves {''.join(request)} to {last or 'no rule'}")
                continue
            for rule in closed:
                covers = rule.domain == last.domain and request[1].startswith(rule.path)
                if covers and rule not in was_closed and not last.path.startswith(rule.path):
                    raise Breach(STAYS_CLOSED, f"{run} closes {rule}, yet {last} gets {''.join(request)}")

    # Decide on what is there now.

    def _check_edits_survive(self, effect):
        write, run = effect.write, effect.write.run
        if not effect.before or self._could_not_see(effect):
            return
        # The plan is made by the time of the first write. The run may set right what differed by then.
        planned = self._timeline[run.writes[0].moment].rules.get(effect.rule_id)
        own = self._effects_of(run, effect.rule_id)
        if not effect.after:
            if not planned and not own and not effect.before.parked:
                raise Breach(DECIDES_ON_NOW, f"{run} deletes {effect.before}, which someone added meanwhile")
            return
        if not planned and not (own and own[0].before is None):
            return  # another run has created the rule that this one was about to
        expected = planned.values() if planned else {}
        for earlier in own:
            expected |= _changed_values(earlier)
        if not planned and len(own) == 1:
            # An edit before a new rule is first read back cannot be told from what the service has stored.
            read_back = next(filter(None, self._as_read(run, effect.rule_id)), effect.before)
            expected |= {name: value for name, value in read_back.values().items() if isinstance(name, str)}
        found = effect.before.values()
        expected |= {("bound", host): True for host in effect.before.hosts if self._may_have_bound(effect, host)}
        # Being enabled belongs to the pool's target, so putting that into a rule is no edit of it.
        expected = {("enabled", host): one.enabled for host, one in effect.before.hosts.items()} | expected
        for name, value in _changed_values(effect).items():
            comes_or_goes = isinstance(name, tuple) and name[0] != "bound" and None in (value, found.get(name))
            if name == "theirs" and not isinstance(run.job, (Rollback, Undo)):
                raise Breach(DECIDES_ON_NOW, f"{write.action} of {run} changes a setting that it does not declare")
            if found.get(name) != expected.get(name) and not comes_or_goes:
                how = f"someone changed {name} of {effect.before.name} from {expected.get(name)} to {found.get(name)}"
                raise Breach(DECIDES_ON_NOW, f"{how}, and {run} makes it {value}")

    def _may_have_bound(self, effect, host):
        """Whether the run asked for a binding that another writer made as well, and cannot tell whose it is."""
        rule = effect.before
        declared = effect.write.run.declared.get((rule.port, rule.path), ())
        if isinstance(effect.write.run.job, Undo):
            edits = [edit for edit in effect.write.run.edits if path_of(edit) == rule.path]
            declared = {host for edit in edits for host in hosts_in(edit["before"])}
        if host not in declared and not rule.parked:
            return False
        for write in effect.write.run.writes:
            known = self._timeline[write.knows].rules.get(effect.rule_id)
            if _BINDS.match(write.action) and not write.turned_away and known and host not in known.hosts:
                return True
        return False

    def _check_expectation(self, effect):
        write, run = effect.write, effect.write.run
        if not isinstance(run.job, Sync) or not run.job.expect or _ADDS.match(write.action):
            return
        planned, known, now = (
            any(rule.path == EXTRA for rule in self._timeline[moment].rules.values())
            for moment in (run.writes[0].moment, write.knows, write.moment)
        )
        if known and now and not planned and not self._goes_back(effect):
            raise Breach(DECIDES_ON_NOW, f"{run} goes on, though {EXTRA} now breaks its expectation")

    def _goes_back(self, effect):
        """Whether it only undoes what its run has done."""
        own = self._effects_of(effect.write.run, effect.rule_id)
        return _changed_values(effect).keys() <= {name for earlier in own for name in _changed_values(earlier)}

    # A retry is judged like the first try.

    def _check_replacements_serve(self, effect):
        run, rule = effect.write.run, effect.after
        if not effect.lost - self._bound_by(run, effect.rule_id) or (rule.port, rule.path) not in run.declared:
            return
        wanted = {host for host, weight in run.declared[rule.port, rule.path].items() if weight}
        ever_bound = {host for one in self._timeline.versions(effect.rule_id, run.first) for host in one.hosts}
        # Those that someone has drained or unbound are not waited for.
        wanted -= ever_bound - rule.those("in_rotation")
        serving = wanted & rule.those("serves")
        if run.job.min_healthy is None:
            # A backend that another run bound after this one had read is not among those that it means to take out.
            first = self._timeline[run.writes[0].knows].rules.get(effect.rule_id, effect.before)
            leaving = effect.lost | ((effect.before.those("may_serve") - wanted) & first.hosts.keys())
            needed = len(leaving)
        elif isinstance(run.job.min_healthy, str):
            needed = math.ceil(len(wanted) * int(run.job.min_healthy.rstrip("%")) / 100)
        else:
            needed = run.job.min_healthy
        if len(serving) < min(needed, len(wanted)) and not self._could_not_see(effect):
            how = f"{run} takes out {_names(effect.lost)} while {_names(wanted - serving)} of {rule} does not serve"
            raise Breach(RETRY_IS_JUDGED, how)

    def _check_dead_are_unbound(self, run):
        if not isinstance(run.job, Sync) or run.job.min_healthy is not None:
            return
        for rule_id, rule, weights in self._declared_rules(run):
            dead = {
                host
                for host in self._bound_by(run, rule_id) & rule.those("in_rotation")
                if all(moment.health.get(host) == "dead" for moment in self._timeline[run.first :])
            }
            if not dead or self._timeline.changed_by_others(run, run.first, rule_id):
                continue
            if run.ok and any(one.lost for one in self._effects_of(run, rule_id)):
                raise Breach(RETRY_IS_JUDGED, f"{run} succeeds, though it replaced backends by the dead {_names(dead)}")
            last_write_landed = any(one.write is run.writes[-1] for one in self._effects)
            if run.error_name == "BackendsNotServing" and last_write_landed and rule.those("serves") - weights.keys():
                raise Breach(RETRY_IS_JUDGED, f"{run} leaves the dead {_names(dead)} bound in {rule}")

    def _check_dead_are_named(self, run):
        notes = " ".join(run.result["notes"])
        for rule_id, rule, weights in self._declared_rules(run):
            if not self._timeline.changed_by_others(run, run.knows, rule_id):
                for host in weights.keys() & rule.those("in_rotation") - rule.those("may_serve"):
                    if f"-{host:08}" not in notes:
                        raise Breach(RETRY_IS_JUDGED, f"{run} does not warn that h{host} of {rule} is dead")

    # "ok" stays true.

    def _check_ok_is_true(self, run):
        untrue = run.job.untrue(self._timeline[-1].things.values(), replace(run, declared=self._in_force(run)))
        if untrue and not self._timeline.has_other_writers(run.first, run):
            raise Breach(OK_STAYS_TRUE, f"{run} says ok, but {untrue}")

    # A drained host stays drained.

    def _is_held_drained(self, host, sync):
        """Whether a drain that shares the sync's store holds the host, which nobody has put back since."""
        for drain in self._runs:
            job = drain.job
            if not (isinstance(job, Drain) and job.host == host and drain.ok and drain.ended <= sync.started):
                continue
            if job.store != sync.job.store or job.check_mode:
                continue
            restores = [run for run in self._runs if isinstance(run.job, Restore) and run.job.host == host]
            restores += [run for run in self._runs if any(isinstance(one.job, Drain) for one in run.takes_back)]
            if any(run.ended is None or run.ended >= drain.started for run in restores):
                continue
            since = self._timeline[drain.last : -1] or self._timeline[-1:]
            if any(host in rule.those("in_rotation") for moment in since for rule in moment.rules.values()):
                continue
            written = [one.rule_id for one in self._effects if one.write.run is drain and one.after.port == WEB]
            if any(all(one in moment.rules and host in moment.rules[one].hosts for moment in since) for one in written):
                return True
        return False

    def _check_stays_drained(self, effect):
        run = effect.write.run
        if isinstance(run.job, Sync) and effect.after and not effect.write.outlived_lease:
            for host in effect.after.those("in_rotation"):
                if self._is_held_drained(host, run):
                    raise Breach(STAYS_DRAINED, f"{run} puts the drained h{host} into {effect.after}")

    def _check_zero_stays(self, effect):
        run = effect.write.run
        if not isinstance(run.job, Sync) or isinstance(run.job, Undo) or not (effect.before and effect.after):
            return
        for host in effect.after.those("in_rotation") & effect.before.hosts.keys() - effect.before.those("in_rotation"):
            cause = None
            for moment in reversed(self._timeline[:-1]):
                rule = moment.rules.get(effect.rule_id)
                if not rule or host not in rule.hosts or rule.hosts[host].in_rotation:
                    break
                cause = moment.cause
            is_foreign = cause == "console" or (isinstance(cause, Write) and cause.run.job.store != run.job.store)
            if is_foreign and not self._could_not_see(effect) and not self._may_have_idled(run):
                raise Breach(ZERO_STAYS, f"{run} puts h{host} into rotation in {effect.before}")

    def _may_have_idled(self, run):
        """Whether the run's store may have a weight of 0 as its rules' own, which others have raised and set again."""
        own = (one for one in self._runs if one is not run and one.job.store == run.job.store)
        return any(0 in weights.values() for one in own for weights in one.declared.values())

    def _check_restored_weight(self, restore):
        """For a drain, a sync and a restore, one after another and with one store."""
        if len(self._runs) < 3 or self._runs[-1] is not restore or not isinstance(restore.job, Restore):
            return
        drain, sync = self._runs[-3:-1]
        if not isinstance(drain.job, Drain) or not isinstance(sync.job, Sync):
            return
        if isinstance(sync.job, (Rollback, Undo)) or sync.job.keep_weights:
            return
        for run in (drain, sync, restore):
            if not run.ok or run.job.check_mode:
                return
            if run.job.store != restore.job.store or restore.job.weight:
                return
        if drain.job.host != restore.job.host or drain.ended > sync.started or sync.ended > restore.started:
            return
        if any(run.ended is None or run.ended > drain.started for run in self._runs[:-3]):
            return
        if self._timeline.has_other_writers(drain.first, drain, sync, restore):
            return
        host = restore.job.host
        for _rule_id, rule, weights in self._declared_rules(sync):
            if host in weights and rule.hosts[host].weight != weights[host]:
                raise Breach(STAYS_DRAINED, f"{restore} leaves {rule}, not the declared weight {weights[host]}")

    # After a rollback, every request goes where it went before.

    def _check_requests_go_back(self, undo):
        writes = [write for run in undo.takes_back for write in run.writes]
        if not writes or any(run.ended is None or run.ended > undo.started for run in undo.takes_back):
            return
        start = min(write.knows for write in writes)
        own = [run for run in self._runs if run in undo.takes_back or run.takes_back == undo.takes_back]
        moments = self._timeline[start:]
        # What others have changed since: rules by id, and hosts that they may have drained or restored anywhere.
        rule_ids, hosts = set(), set()
        for before, after in pairwise(moments):
            if after.cause != "health" and not any(map(after.is_by, own)):
                old, new = before.things, after.things
                rule_ids |= {one for one in old | new if old.get(one) != new.get(one)}
                hosts |= {one for one in before.pools | after.pools if before.pools.get(one) != after.pools.get(one)}
        others = [run for run in self._runs if run not in own and (run.last is None or run.last >= start)]
        hosts |= {run.job.host for run in others if isinstance(run.job, (Drain, Restore))}
        # A sync also changes rules that are held, with no write: it takes effect when the hold ends.
        for sync in (run for run in others if isinstance(run.job, Sync) and run.started >= undo.takes_back[0].started):
            rules = (pair for moment in moments for pair in moment.rules.items())
            rule_ids |= {one for one, rule in rules if self._waits_for_a_hold(sync, rule)}
        for request in REQUESTS:
            if rule_ids.isdisjoint(moment.routes.get(request) for moment in moments):
                then, now = moments[0].rule_for(request), moments[-1].rule_for(request)
                if _destination(then, hosts) != _destination(now, hosts):
                    raise Breach(GOES_BACK, f"{''.join(request)} went to {then}, and {undo} leaves it to {now}")


def _destination(rule, ignored_hosts):
    weights = {host: rule.hosts[host].weight for host in rule.those("in_rotation") - ignored_hosts} if rule else {}
    return rule and (rule.place, rule.forbids, weights)


def _asks_to_end(job, earlier, now):
    """Whether a job asks for the failure of a request, which the earlier rules have answered."""
    if isinstance(job, (Rollback, Undo)) or job.allows("unserved") or _is_closed(job, now):
        return True
    return any(job.deletes(rule) or job.closes(rule) for rule in earlier)


def _is_closed(job, rule):
    """Whether a job can know that a rule refuses its requests on purpose."""
    return bool(rule) and (rule.forbids or (job.closes(rule) and not rule.hosts))


def _changed_values(effect):
    """The values that a write changed, as it left them. None stands for one that is gone."""
    before, after = (rule.values() if rule else {} for rule in (effect.before, effect.after))
    return {name: after.get(name) for name in before | after if before.get(name) != after.get(name)}


def _names(hosts):
    return ", ".join(f"h{host}" for host in sorted(hosts))
