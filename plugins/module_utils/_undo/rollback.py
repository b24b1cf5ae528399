# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Plans the way back from one record: its rules, its listener, what that had bound for HTTPS, and its holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from .._config.rules import PORT, Validator
from .._config.scope import Policy
from .._model.certificates import Tls
from .._model.holds import Block
from .._model.listeners import DeclaredListener, Listener
from .._model.problems import Findings, listing, refusal
from .._model.rules import DeclaredRule, Settings, is_parked
from .._model.secret_values import HEADERS, secrets_in, with_secrets
from .._plan.changes import DELETE
from .._plan.declaration import Declaration
from .._plan.diff import value_text
from .._plan.plan import ListenerPlan
from .._plan.planner import plan_listener
from .._plan.rule_changes import RuleChange
from .._store.origin import SHIFT
from .record import RunRecord
from .reversal import RecordedChange, Reversal, RuleState, as_before, recorded_changes


class Rollback:
    """What takes back a run on one listener."""

    def __init__(self, record: RunRecord, validator: Validator, secrets: Sequence[str] = ()) -> None:
        """'secrets' are the values in the rules files that a git store keeps only as digests."""
        self.record = record
        self._secrets = secrets
        self._dialect = validator.dialect
        self._edits = recorded_changes(record, validator)
        header = record.header
        try:
            own = header.get("listener_sides") or {}
            self._before, self._after = (self._own_side(own.get(side)) for side in ("before", "after"))
            self._bindings = {one.get("domain") or "": one for one in header.get("bindings", ())}
            self._tls = {domain: _tls_of(one["before"]) for domain, one in self._bindings.items()}
            self._blocked, self._unblocked = (
                [*map(_block_of, header.get(name, ()))] for name in ("blocked", "unblocked")
            )
        except (LookupError, TypeError, ValueError, AttributeError):
            raise refusal("", f"{record.place.file} is damaged. Go back with a backup.") from None

    def _own_side(self, side: Settings | None) -> Settings | None:
        if side is None:
            return None
        kinds = {one.name: one.kind for one in self._dialect.listener_settings}
        own = {
            name: kinds[name].parse(value)
            for name, value in side.items()
            if name in kinds and value is not None and kinds[name].accepts(value)
        }
        return own | ({"protocol": side["protocol"]} if "protocol" in side else {})

    @property
    def foreseen(self) -> Declaration:
        """What it will declare, as far as it takes no read to tell."""
        return Declaration(as_before(self._edits), listener=self._listener(), may_go_back=True, exact_tls=self._tls)

    @property
    def old_rules(self) -> list[DeclaredRule]:
        return [DeclaredRule(one.place, one.before.key, one.before.settings) for one in self._edits if one.before]

    def _listener(self) -> DeclaredListener | None:
        place, port = self.record.place, self.record.port
        if self._before is None and self._after is not None:
            return DeclaredListener(place, port, present=False, force=True)
        if self._before is None:
            return DeclaredListener(place, port) if self._tls else None
        settings = {name: value for name, value in self._before.items() if name != "protocol"}
        return DeclaredListener(place, port, protocol=self._before.get("protocol"), settings=settings)

    def plan(
        self, live: Listener, foreseen: Declaration, force: bool, policy: Policy, findings: Findings
    ) -> ListenerPlan:
        """Plan the way back. 'foreseen' also says what becomes of the balancer's other listeners."""
        dialect, record = self._dialect, self.record
        reversal = Reversal(dialect, live, force, findings)
        if lost := record.texts("not_covered"):
            report = findings.warn if force else findings.error
            report(
                record.place, (), f"no rollback can take back {listing(lost)}. To take back the rest, set force: true."
            )
        if not (live.exists or (self._before and self._after is None)):
            if self._after is None or self._before is not None:
                findings.error(
                    record.place,
                    "listener",
                    f"{live.ref} has been deleted since. Take that back first, or apply a backup.",
                )
            return ListenerPlan.no_change(live)
        rules = reversal.rules(self._edits_with_secrets(live))
        if foreseen.listener and not foreseen.listener.present:
            plan = self._plan_deletion(live, foreseen, reversal, policy)
        else:
            self._check_own(live, reversal)
            dialect.check_declared(rules, findings)
            domains = {"", *(key.domain for key in live.rules), *(rule.key.domain for rule in rules if rule.present)}
            tls = {domain: one for domain, one in self._tls.items() if domain in domains}
            plan = plan_listener(dialect, live, replace(foreseen, rules=rules, exact_tls=tls), policy, findings)
        changes = tuple(_as_way_back(one) if isinstance(one, RuleChange) else one for one in plan.changes)
        covered = tuple(key for key in live.rules if not dialect.is_permanent(key))
        rebound = {
            edit.key for edit in self._edits if edit.before and edit.before.backends and record.get("job") == SHIFT
        }
        rebound |= {change.key for change in plan.rule_changes if change.joining or change.leaving}
        lifts = tuple(one for one in live.blocks if one in self._blocked and not any(map(one.is_at, self._unblocked)))
        return replace(
            plan,
            changes=changes,
            in_purge_scope=covered,
            unshifted=frozenset(rebound),
            lays=tuple(self._unblocked),
            lifts=lifts,
        )

    def _edits_with_secrets(self, live: Listener) -> list[RecordedChange]:
        known = [*self._secrets, *secrets_in([rule.settings.get(HEADERS) for rule in live.rules.values()])]

        def revealed(side: RuleState | None) -> RuleState | None:
            return (
                replace(side, settings=with_secrets(side.settings, known))
                if side and HEADERS in side.settings
                else side
            )

        return [edit._replace(before=revealed(edit.before), after=revealed(edit.after)) for edit in self._edits]

    def _check_own(self, live: Listener, reversal: Reversal) -> None:
        """Report what others have changed since in the listener's own settings and certificates."""
        place = self.record.place
        for name, was in self._before.items() if self._before and live.exists else ():
            now, written = live.settings.get(name), (self._after or self._before or {}).get(name)
            if name != "protocol" and now not in (was, written):
                message = f"{live.ref} has been changed since: it has {value_text(now)}, and the run left it with {value_text(written)}."
                reversal.overwrite(place, name, message)
        for domain, binding in self._bindings.items():
            bound = live.tls.get(domain, Tls())
            # A run that was killed never saw what it had bound.
            if bound.ids and "after" in binding and bound not in (self._tls[domain], _tls_of(binding["after"] or {})):
                reversal.overwrite(
                    place, "certificates", f"{domain or live.ref} has been given {listing(bound.ids)} since."
                )

    def _plan_deletion(self, live: Listener, foreseen: Declaration, reversal: Reversal, policy: Policy) -> ListenerPlan:
        """Plan to delete the listener that the run created, once the run's other listeners redirect to it no more."""
        place, own = self.record.place, {edit.key for edit in self._edits}
        if later := [
            key for key in live.rules if key not in own and not (is_parked(key) or self._dialect.is_permanent(key))
        ]:
            reversal.overwrite(
                place, "listener", f"the run created {live.ref}, which has since been given {listing(later, 5)}."
            )
        ports: Mapping[str, int] = {source: int(source.rpartition(" ")[2]) for source in live.redirected_from}
        if foreign := [source for source, port in ports.items() if port not in foreseen.neighbours]:
            reversal.overwrite(
                place, "listener", f"the run created {live.ref}, to which {listing(foreign, 5)} redirects now."
            )
        alone = replace(live, redirected_from=foreign)
        plan = plan_listener(self._dialect, alone, replace(foreseen, rules=[]), policy, reversal.findings)
        return replace(plan, after_listeners=tuple(sorted(set(ports.values()) & foreseen.neighbours.keys())))


def _as_way_back(change: RuleChange) -> RuleChange:
    """Have a deletion count against max_purge, and let no change wait for a host that is drained."""
    meant = tuple(address for address in change.meant_to_serve if change.rule.backends[address].in_rotation)
    return replace(change, purged=change.action == DELETE, meant_to_serve=meant)


def _tls_of(side: Settings) -> Tls:
    return Tls(tuple(map(str, side.get("certificates", ()))), str(side.get("client_ca", "")))


def _block_of(entry: Settings) -> Block:
    backends = [one | {name: int(one[name]) for name in ("port", "weight") if name in one} for one in entry["backends"]]
    return Block(PORT.parse(entry["port"]), str(entry["domain"]), str(entry["path"]), str(entry["pool"]), backends)
