# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Lays blocks over a plan. A job plans for the listener as it would be without them, and never sees them.

What it changes inside a block is saved for the block's end. Only laying or lifting a block writes to those rules.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from .._config.rules import Validator
from .._config.scope import Policy
from .._model.dialect import Dialect, HostKind, PathKind, PathShape, Shape
from .._model.holds import Block
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, listing
from .._model.rules import Address, DeclaredRule, Key, Rule, Settings, is_parked, known_as
from .._plan.changes import Change, HeldChange
from .._plan.declaration import Declaration
from .._plan.export import rule_input
from .._plan.plan import ListenerPlan
from .._plan.planner import plan_listener
from .._plan.rule_changes import RedirectChange, RuleChange
from .._plan.rule_planner import plan_rules
from .._routing.proofs import find_host, find_path, routes_under
from .._routing.request import ParsedRequest, as_bytes, request_for
from .._routing.router import router_for

_BLOCKED_URL = "blocked_url"


def block_for(dialect: Dialect, listener: Listener, prefix: ParsedRequest, findings: Findings) -> Block | None:
    """Return the block for a URL prefix on a listener, or None if none of its domains is for that host."""
    path = prefix.path.encode("latin-1").decode(errors="replace")
    if dialect.normalise_domain(prefix.host) in {key.domain for key in listener.rules}:
        return Block(listener.ref.port, dialect.normalise_domain(prefix.host), path)
    router = router_for(dialect, listener.rules.values())
    host = router.hosts.match(prefix.host).shapes[0]
    if host is None or host.kind is HostKind.DEFAULT:
        return None
    domain = min(router.groups[host]).domain
    message = f"{prefix.host} is served by the domain {domain}, whose other hosts would be blocked too."
    findings.error(TASK, "block", f"{message} To do that, give {domain}{path}.")
    return None


@dataclass
class ListenerBlocks:
    """The blocks that the store has for a listener, as far as its live rules show them."""

    dialect: Dialect
    live: Listener
    stored: Sequence[Block]
    stored_entries: Sequence[Settings]

    @cached_property
    def blocks(self) -> list[Block]:
        """Those that have not ended."""
        shown = [rule.key for rule in self._saved if self._is_blocked(rule) or self._is_half_blocked(rule)]
        return [block for block in self.stored if any(self._covers(block, key) for key in shown)]

    @cached_property
    def _saved(self) -> list[DeclaredRule]:
        """Raises RefusalError if the entries are damaged."""
        findings = Findings(strict=False)
        rules = self._declared(self.stored_entries, findings)
        findings.raise_errors()
        return rules

    @cached_property
    def _held(self) -> list[DeclaredRule]:
        """The saved rules that still count. One that someone has opened by hand is theirs now."""
        held = []
        for rule in self._saved:
            block = self._block_on(rule.key, self.blocks)
            if block and (not block.is_settled or self._is_blocked(rule) or not self._live_rule(rule)):
                held.append(
                    rule
                    if self._live_rule(rule) and rule.renamed_from in self.live.rules
                    else replace(rule, renamed_from=None)
                )
        return held

    @cached_property
    def unblocked(self) -> Listener:
        """The listener as it will be once all blocks are lifted."""
        if not self.blocks:
            return self.live
        outcome = plan_rules(self.dialect, self.live, self._held, Policy(), Findings()).outcome
        return replace(self.live, rules=dict(outcome), blocks=self.blocks)

    @property
    def entries(self) -> list[Settings]:
        """The stored entries that still count."""
        keys = {rule.key for rule in self._held}
        return [entry for entry in self.stored_entries if Key.of(entry) in keys]

    def lay_over(
        self, plan: ListenerPlan, policy: Policy, findings: Findings
    ) -> tuple[ListenerPlan, list[Block], list[Settings]]:
        """Turn a plan for the unblocked listener into one for the live one, with the blocks and entries that it leaves."""
        laid = [block for block in plan.lays if not self._is_in_place(block)]
        lifted = [*plan.lifts, *(self._overridden(plan) if "held" in policy.allow else ())]
        if not (self.blocks or laid):
            return plan, [], []
        touched = [*laid, *lifted]
        staying = [*(block for block in self.blocks if not any(map(block.is_at, touched))), *laid]
        self._check_can_wait(plan, lifted, findings)

        # Every change inside a block is left out, and then those rules are planned anew that are to be written.
        reopened = self._reopened()
        waiting = [
            one for one in plan.changes if self._is_inside(one, [*self.blocks, *laid]) and one.key not in reopened
        ]
        own = self._plan_inside(plan.outcome, touched, staying, policy, findings)
        changes: list[Change] = [*(one for one in plan.changes if one not in waiting), *own.changes]
        changes += [HeldChange(self.live, one.key, one) for one in waiting if not self._block_on(one.key, touched)]

        def is_held(key: Key) -> bool:
            return bool(self._block_on(key, touched) or (self._block_on(key, staying) and key not in reopened))

        blocked = {key: rule for key, rule in own.outcome.items() if is_held(key)}
        closed = {key for key, rule in blocked.items() if self._block_on(key, staying) and self._is_closed(rule)}
        real = _with_rules_of(own, replace(plan, listener=replace(plan.listener, rules=self.live.rules)), is_held)
        real = replace(real, changes=tuple(changes), closed=real.closed | closed, lays=tuple(laid), lifts=tuple(lifted))
        for block in staying:
            self._check_nothing_passes(block, real, block in laid, findings)

        # Until its last write, a block that is being lifted is all that knows what its rules had.
        after = [*staying, *(replace(block, is_settled=False) for block in lifted)]
        blocked |= {key: rule for key, rule in self.live.rules.items() if self._block_on(key, lifted)}
        unblocked = {key: rule for key, rule in plan.outcome.items() if is_held(key)}
        return real, after, self._differences(unblocked, blocked)

    def _plan_inside(
        self,
        rules: Mapping[Key, Rule],
        touched: Sequence[Block],
        staying: Sequence[Block],
        policy: Policy,
        findings: Findings,
    ) -> ListenerPlan:
        """Plan the writes inside the blocks that are laid or lifted. 'rules' are those without any block."""
        if not touched:
            return ListenerPlan.no_change(self.live)
        declared = self._declared(self._entries_for(rules, touched, staying), findings)
        declaration = Declaration([replace(rule, covers=rule.key not in rules) for rule in declared])
        return plan_listener(self.dialect, self.live, declaration, replace(policy, purge=False), findings)

    @property
    def closed_keys(self) -> frozenset[Key]:
        """The live rules that a block has closed."""
        return frozenset(
            key for key, rule in self.live.rules.items() if self._block_on(key, self.blocks) and self._is_closed(rule)
        )

    def reached_by(self, plan: ListenerPlan) -> list[Block]:
        """Return the blocks that hold a rule of which a plan speaks."""
        keys = {*plan.declared, *(change.key for change in plan.changes)}
        return [block for block in self.blocks if any(self._covers(block, key) for key in keys)]

    def _is_in_place(self, block: Block) -> bool:
        is_whole = self.dialect.newest_regex_wins or not any(self._covers(block, key) for key in self._reopened())
        return is_whole and any(block == one and one.is_settled for one in self.blocks)

    def _reopened(self) -> set[Key]:
        """Return the live rules inside a block that it has not changed, or that someone has made or opened by hand."""
        held = {rule.renamed_from or rule.key for rule in self._held}
        return {key for key in self.live.rules if key not in held and self._block_on(key, self.blocks)}

    def _overridden(self, plan: ListenerPlan) -> list[Block]:
        return [
            one for one in self.blocks if plan.deletes_listener or any(self._covers(one, key) for key in plan.declared)
        ]

    def _check_can_wait(self, plan: ListenerPlan, lifted: Sequence[Block], findings: Findings) -> None:
        """Refuse what cannot be put off until a block ends."""
        renamed = [key for one in plan.rule_changes if one.before and one.renames for key in (one.key, one.before.key)]
        for block in (block for block in self.blocks if block not in lifted):
            if plan.deletes_listener or any(self._covers(block, key) for key in renamed):
                findings.risk(
                    "held", TASK, (), f"{block.hold()}, and this would end that. Run the playbook unblock first."
                )
            elif not block.is_settled and (address := self._still_serving(block, plan)):
                way_out = "Run the playbook block or unblock again first."
                findings.error(TASK, (), f"{block.hold()}, so {address} would go on serving there. {way_out}")

    def _still_serving(self, block: Block, plan: ListenerPlan) -> Address | None:
        """Return a backend that a plan takes out of a held rule, and that a half-done block has left in rotation."""
        reopened = self._reopened()
        for change in plan.rule_changes:
            live = self.live.rules.get(change.key)
            if live and change.before and self._covers(block, change.key) and change.key not in reopened:
                for address in change.taken_from(change.before):
                    if address in live.backends and live.backends[address].in_rotation:
                        return address
        return None

    def _entries_for(
        self, rules: Mapping[Key, Rule], touched: Sequence[Block], staying: Sequence[Block]
    ) -> list[Settings]:
        """Declare the rules inside the blocks that are laid or lifted. 'rules' are those without any block."""
        entries: dict[Key, Settings] = {}
        for key, rule in rules.items():
            if not self._block_on(key, touched):
                continue
            firm = self._firm(key)
            now = firm if key not in self.live.rules and firm in self.live.rules and firm not in rules else key
            entry, block = self._difference(rule, self.live.rules.get(now)), self._block_on(key, staying)
            if block and now not in self.live.rules:
                continue
            # Where the newest rule wins, the block's own covers the others, which can stay as they are.
            if block and not self.dialect.newest_regex_wins:
                new = firm if firm not in rules and self._is_crossed(block, rules) else now
                entry = new.entry() | ({"closed": True} if self._is_closed(rule) else self._answer_of(block))
            entries[Key.of(entry)] = entry | ({_BLOCKED_URL: now.url} if now != Key.of(entry) else {})
        for block in staying:
            own = self._own_rule(block, rules)
            if own and self._block_on(own, touched):
                entries[own] = own.entry() | self._grammar_of(block.domain) | self._answer_of(block)
        kept = {*entries, *(Key(key.domain, entry.get(_BLOCKED_URL, key.url)) for key, entry in entries.items())}
        gone = [key for key in self.live.rules if key not in kept and self._block_on(key, touched)]
        return [*entries.values(), *(key.entry() | {"state": "absent"} for key in gone)]

    def _own_rule(self, block: Block, rules: Collection[Key]) -> Key | None:
        """Return the key of the rule that a block adds for its whole prefix, unless one of these will do."""
        own = self._with_url(Key(block.domain, ""), PathKind.FIRM_PREFIX, block.path)
        if not self.dialect.newest_regex_wins:
            same = {own, self._with_url(own, PathKind.PREFIX, block.path)}
            return None if same.intersection(rules) and same.intersection(self.live.rules) else own
        while own in rules:
            own = Key(own.domain, f"{own.url}.*")
        return own

    def _firm(self, key: Key) -> Key:
        """Return the key that a plain prefix has once it outranks regexes."""
        return self._with_url(key, PathKind.FIRM_PREFIX) if self._path_of(key).kind is PathKind.PREFIX else key

    def _answer_of(self, block: Block) -> Settings:
        if not block.pool:
            return {"closed": True}
        # A page for maintenance need not pass the application's probe.
        unlinked = {"redirect": False} if self.dialect.rules_redirect else {}
        off = {"health_check": False, "fixed_response": {}}
        return (
            {name: off[name] for name in off.keys() & self.dialect.setting.keys()}
            | unlinked
            | {"backends": block.backends}
        )

    def _grammar_of(self, domain: str) -> Settings:
        settings = next(rule.settings for key, rule in self.live.rules.items() if key.domain == domain)
        return {name: settings[name] for name in self.dialect.domain_grammar_settings if name in settings}

    def _is_crossed(self, block: Block, rules: Iterable[Key]) -> bool:
        """Return whether a regex from outside a block matches paths in it, and so would win against plain prefixes."""
        outside = [self._path_of(key) for key in rules if key.domain == block.domain and not self._covers(block, key)]
        inside = PathShape(PathKind.PREFIX, block.path)
        return any(path.kind is PathKind.REGEX and not find_path([path, inside]).no for path in outside)

    def _check_nothing_passes(self, block: Block, plan: ListenerPlan, is_new: bool, findings: Findings) -> None:
        """Prove that no rule outside a block gets a request under it. For an earlier block, no rule of this plan."""
        arriving = {change.key for change in plan.rule_changes if change.arrives}
        own = [rule for key, rule in plan.outcome.items() if key.domain == block.domain]
        if not own or not (is_new or arriving):
            return
        router = router_for(self.dialect, plan.outcome.values())
        host = find_host([self.dialect.shape(own[0]).host]).witness or block.domain
        routes, undecided = routes_under(router, request_for(host, as_bytes(block.path)))
        for url, route in routes:
            # Where the newest regex wins, the block's own outranks all that its domain has.
            is_outranked = is_new and self.dialect.newest_regex_wins
            for key in (key for key in route.keys if key and not (is_outranked and key.domain == block.domain)):
                if not self._covers(block, key) and (is_new or key in arriving) and key not in plan.closed:
                    way_out = (
                        "Block its paths too, or change that rule." if is_new else "Run the playbook unblock first."
                    )
                    findings.error(TASK, "block", f"{key} would get requests under {block}, such as {url}. {way_out}")
                    return
        if undecided and is_new:
            findings.error(
                TASK, "block", f"it cannot be proven that no rule gets requests under {block}: {listing(undecided)}."
            )

    def _differences(self, rules: Mapping[Key, Rule], blocked: Mapping[Key, Rule]) -> list[Settings]:
        """Return the entries that turn blocked rules into these."""
        entries, left = [], dict(blocked)
        for key, rule in rules.items():
            firm = self._firm(key)
            now = left.pop(key, None) or (None if firm in rules else left.pop(firm, None))
            entries.append(
                self._difference(rule, now) | ({_BLOCKED_URL: now.key.url} if now and now.key != key else {})
            )
        return entries + [key.entry() | {"state": "absent"} for key in left]

    def _difference(self, rule: Rule, blocked: Rule | None) -> Settings:
        """Declare a rule, less the settings that its blocked form has too. A drained backend keeps its 0."""
        plain = {address: backend._replace(saved_weight=None) for address, backend in rule.backends.items()}
        entry = rule_input(self.dialect, replace(rule, backends=plain))
        if self.dialect.rules_redirect:
            entry.setdefault("redirect", False)
        same = blocked.settings if blocked else {}
        return {name: value for name, value in entry.items() if name not in same or same[name] != value}

    def _declared(self, entries: Sequence[Settings], findings: Findings) -> list[DeclaredRule]:
        validator, rules = Validator(self.dialect, Findings(strict=False)), []
        for entry in entries:
            own = {name: value for name, value in entry.items() if name != _BLOCKED_URL}
            for rule in validator.rule(own, TASK, {}):
                old = Key(rule.key.domain, str(entry[_BLOCKED_URL])) if _BLOCKED_URL in entry else None
                rules.append(replace(rule, renamed_from=old, restores=rule.present and not rule.closed))
        findings.errors += validator.findings.errors
        return rules

    def _live_rule(self, saved: DeclaredRule) -> Rule | None:
        return self.live.rules.get(saved.renamed_from or saved.key) or self.live.rules.get(saved.key)

    def _is_blocked(self, saved: DeclaredRule) -> bool:
        rule, block = self._live_rule(saved), self._block_on(saved.key, self.stored)
        if rule is None or block is None:
            return False
        # Another machine's drained host may join a blocked rule. With no weight it opens nothing.
        is_idle = not (any(one.weight for one in rule.backends.values()) or self.dialect.answers_itself(rule))
        return (
            self._is_closed(rule)
            or (is_idle and not block.pool)
            or (
                bool(block.pool)
                and rule.backends.keys() == {known_as(Address.of(one), rule.backends) for one in block.backends}
            )
        )

    def _is_half_blocked(self, saved: DeclaredRule) -> bool:
        rule, block = self._live_rule(saved), self._block_on(saved.key, self.stored)
        if rule is None or block is None or block.is_settled:
            return False
        return rule.key != saved.key or not saved.present or rule.backends.keys() != (saved.backends or {}).keys()

    def _is_closed(self, rule: Rule) -> bool:
        return self.dialect.counts_as_closed(rule, is_declared_closed=True)

    def _is_inside(self, change: Change, blocks: Sequence[Block]) -> bool:
        return isinstance(change, RuleChange | RedirectChange) and bool(self._block_on(change.key, blocks))

    def _block_on(self, key: Key, blocks: Sequence[Block]) -> Block | None:
        """Return the latest of these blocks that a rule lies in."""
        return next((block for block in reversed(blocks) if self._covers(block, key)), None)

    def _covers(self, block: Block, key: Key) -> bool:
        if key.domain != block.domain or is_parked(key) or self.dialect.is_permanent(key):
            return False
        return find_path([self._path_of(key)], [PathShape(PathKind.PREFIX, block.path)]).no

    def _path_of(self, key: Key) -> PathShape:
        return self.dialect.shape(Rule(key, {}, {})).path

    def _with_url(self, key: Key, kind: PathKind, text: str = "") -> Key:
        """Return the key of the rule of another kind for the same domain and path."""
        shape = self.dialect.shape(Rule(key, {}, {}))
        entry = self.dialect.entry_for_shape(Shape(shape.host, PathShape(kind, text or shape.path.text)), False)
        return Key(key.domain, entry["url"])


def _with_rules_of(inside: ListenerPlan, plan: ListenerPlan, is_held: Callable[[Key], bool]) -> ListenerPlan:
    """Return a plan that has its held rules as another plan leaves them."""
    outside = {key: rule for key, rule in plan.outcome.items() if not is_held(key)}
    return replace(
        plan,
        outcome=outside | {key: rule for key, rule in inside.outcome.items() if is_held(key)},
        declared={key: hosts for key, hosts in plan.declared.items() if not is_held(key)} | dict(inside.declared),
        created=(*(key for key in plan.created if not is_held(key)), *inside.created),
        closed=frozenset(key for key in plan.closed if key in outside or key in inside.declared),
        restored=plan.restored | inside.restored,
        in_purge_scope=tuple(key for key in plan.in_purge_scope if not is_held(key)),
    )
