# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the world writes down for the judge: each run, each write, and each state that the balancer has had."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(eq=False)
class Run:
    """One run of a job. 'first', 'last' and the reads' moments are indexes of the Timeline."""

    number: int
    job: object
    declared: dict
    started: float
    first: int
    ended: float | None = None
    last: int | None = None
    # None if it was killed.
    result: dict | None = None
    killed: bool = False
    # For a rollback: the runs that make up the record that it takes back, and that record's rules on the shop's domain.
    takes_back: list | tuple = ()
    edits: list | tuple = ()
    writes: list = field(default_factory=list)
    reads: list = field(default_factory=list)
    # One reading takes several calls. This is when its latest began: the run knows of all that came before.
    knows: int = 0
    is_reading: bool = False
    has_waited: bool = True
    # The time of its latest read.
    read_at: float = 0

    @property
    def ok(self):
        return self.result is not None and "error" not in self.result

    @property
    def error_name(self):
        return (self.result or {}).get("error", {}).get("name")

    def __str__(self):
        return f"run {self.number}"


@dataclass(eq=False)
class Write:
    """A call that asks for a change."""

    run: Run
    action: str
    sent: float
    moment: int
    # The run's 'knows' and 'has_waited' when it sent the call.
    knows: int
    after_a_wait: bool
    accepted: bool
    # Whether the service was busy, so that the run knows that nothing came of it.
    turned_away: bool
    # Whether the run was told of a task that it could follow.
    has_task: bool = False
    # Whether the run got the reply.
    answered: bool = False
    # Whether its run had begun to send it, and then stood still past its lease.
    outlived_lease: bool = False


@dataclass
class Moment:
    """A state of the balancer, and what led to it."""

    rules: dict
    # Of the hosts that are not healthy.
    health: dict
    # By host, on UCloud: whether its target is enabled, by port. A host can be there before any rule names it.
    pools: dict
    # A Write, "console" or "health".
    cause: object
    # In the listener histories, by id.
    listeners: dict = field(default_factory=dict)
    uploads: dict = field(default_factory=dict)
    # The web listener's rules on other domains than the shop's, by id.
    other_rules: dict = field(default_factory=dict)
    # The id of the rule that gets each request. Left out are those that get none, and those for stray hosts.
    routes: dict = field(default_factory=dict)

    @property
    def things(self):
        """All that a story tells of, by id."""
        return self.uploads | self.listeners | self.rules | self.other_rules

    def rule_for(self, request):
        rule_id = self.routes.get(request)
        return self.rules.get(rule_id) or self.other_rules.get(rule_id)

    def listener_on(self, port):
        return next((one for one in self.listeners.values() if one.port == port), None)

    def rules_on(self, port):
        return [rule for rule in self.rules.values() if rule.port == port]

    def bound_labels(self):
        served = [tls for listener in self.listeners.values() for tls in listener.tls.values()]
        return {label for tls in served for label in (*tls.certificates, tls.client_ca)}

    def of_host(self, host):
        return self.health.get(host), self.pools.get(host)

    def is_by(self, run):
        return isinstance(self.cause, Write) and self.cause.run is run


class Timeline(list):
    """The moments, oldest first."""

    @property
    def now(self):
        return len(self) - 1

    def versions(self, rule_id, start):
        """The rule at each moment from 'start' on at which it was there."""
        return [moment.rules[rule_id] for moment in self[start:] if rule_id in moment.rules]

    def changed_by_others(self, run, start, rule_id, hosts=()):
        """Whether, after 'start', anything but the run changed this rule or these hosts."""
        return any(
            before.rules.get(rule_id) != after.rules.get(rule_id)
            or any(before.of_host(host) != after.of_host(host) for host in hosts)
            for before, after in zip(self[start:], self[start + 1 :], strict=False)
            if not after.is_by(run)
        )

    def is_alone(self, run, start):
        """Whether, after 'start', nothing but the run changed anything."""
        return all(moment.is_by(run) for moment in self[start + 1 :])

    def has_other_writers(self, start, *runs):
        return any(one.cause != "health" and not any(map(one.is_by, runs)) for one in self[start + 1 :])
