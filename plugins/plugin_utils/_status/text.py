# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The status as text: the verdict, the trouble, then the tree. It stays short however many rules there are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

from ...module_utils._model.problems import counted, listing
from ...module_utils._model.rules import Key, Settings
from ...module_utils._plan.diff import escaped
from .judge import ERROR, OK, WARNING

_MARKS = {ERROR: "FAIL", WARNING: "WARN", OK: ""}
_MAX_TROUBLE = 20
# For each listener.
_MAX_RULES = 40
_MAX_GROUPS = 10
_MAX_PATH_WIDTH = 32
_WHERE_ALL_IS = "forward_rules_result has all"


def verdict(trouble: list[Settings], balancers: list[Settings]) -> str:
    listeners = [listener for balancer in balancers for listener in balancer["listeners"]]
    rules = [rule for listener in listeners for rule in listener["rules"]]
    errors = sum(entry["level"] == ERROR for entry in trouble)
    counts = [counted(n, noun) for n, noun in ((errors, "failure"), (len(trouble) - errors, "warning")) if n]
    sentences = [
        f"{' and '.join(counts) or 'No trouble'} in {counted(len(rules), 'rule')} on {counted(len(listeners), 'listener')}."
    ]
    if failing := sum(rule["level"] == ERROR for rule in rules):
        sentences.append(f"{counted(failing, 'rule')} cannot be counted on to serve.")
    if unread := sum(not balancer["read"] for balancer in balancers):
        sentences.append(f"{counted(unread, 'load balancer')} could not be read.")
    if drained := sorted({one["backend"] for rule in rules for one in rule["drained"]}):
        sentences.append(f"Drained: {listing(drained, 5)}.")
    return escaped(" ".join(sentences))


def trouble_line(entry: Settings) -> str:
    port = entry["listener"] and f"port {entry['listener']}"
    where = " ".join(filter(None, [entry["provider"], entry["load_balancer"], port]))
    rules = entry["rules"]
    which = f" [{counted(len(rules), 'rule')}: {listing(rules, 3)}]" if rules else ""
    return escaped(f"{where}{': ' if where else ''}{entry['message']}{which}")


def status_text(trouble: list[Settings], balancers: list[Settings]) -> str:
    lines = [verdict(trouble, balancers)]
    lines += [_line(entry["level"], 0, trouble_line(entry)) for entry in trouble[:_MAX_TROUBLE]]
    if len(trouble) > _MAX_TROUBLE:
        lines.append(_line(OK, 0, f"and {len(trouble) - _MAX_TROUBLE} more; {_WHERE_ALL_IS}"))
    for balancer in balancers:
        lines += ["", *_balancer_lines(balancer)]
    return "\n".join(lines)


def _line(level: str, depth: int, text: str) -> str:
    return f"{_MARKS[level]:<5}{'  ' * depth}{escaped(text)}"


def _balancer_lines(balancer: Settings) -> Iterator[str]:
    title = f"{balancer['provider']} {balancer['name']}"
    if not balancer["read"]:
        yield _line(ERROR, 0, f"{title}: not read")
        return
    about = listing(filter(None, [balancer["id"], *balancer["addresses"]]), 3)
    yield _line(OK, 0, f"{title} ({about})" if about else title)
    for listener in balancer["listeners"]:
        yield from _listener_lines(listener)


def _listener_lines(listener: Settings) -> Iterator[str]:
    title = f"{listener['protocol']} {listener['port']} {listener['name'] or listener['listener_id']}"
    rules = listener["rules"]
    if listener["stopped"]:
        yield _line(ERROR, 1, f"{title}: stopped")
    elif listener["redirect_port"]:
        yield _line(OK, 1, f"{title}: redirects every request to port {listener['redirect_port']}")
        rules = []
    else:
        yield _line(OK, 1, title if rules else f"{title}: no rules")
    yield from (_line(OK, 2, f"held: {hold['summary']}") for hold in listener["holds"][:_MAX_GROUPS])
    if len(listener["holds"]) > _MAX_GROUPS:
        yield _line(OK, 2, f"and {len(listener['holds']) - _MAX_GROUPS} more holds; {_WHERE_ALL_IS}")
    certificates = sorted(listener["certificates"], key=lambda one: one["days_left"] or 0)
    for certificate in certificates[:_MAX_GROUPS]:
        yield _line(certificate["level"], 2, certificate["summary"])
    if len(certificates) > _MAX_GROUPS:
        yield _line(OK, 2, f"and {len(certificates) - _MAX_GROUPS} more certificates, of which none ends sooner")
    if len(rules) <= _MAX_RULES:
        yield from _rule_lines(rules)
    else:
        yield from _folded_lines(rules)


def _rule_lines(rules: list[Settings]) -> Iterator[str]:
    width = min(_MAX_PATH_WIDTH, max((len(_path(rule)) for rule in rules), default=0))
    for domain, own in groupby(rules, key=_domain):
        yield _line(OK, 2, domain)
        for rule in own:
            yield _line(rule["level"], 3, f"{_path(rule):<{width}}  {_state(rule)}")


def _folded_lines(rules: list[Settings]) -> Iterator[str]:
    """One line for the rules that are in the same state. The worst come first, then those with a drained host."""
    by_state: dict[tuple[str, str], list[Settings]] = defaultdict(list)
    for rule in sorted(rules, key=lambda rule: (list(_MARKS).index(rule["level"]), not rule["drained"])):
        by_state[rule["level"], _state(rule)].append(rule)
    groups = list(by_state.items())
    for (level, state), alike in groups[:_MAX_GROUPS]:
        yield _line(level, 2, f"{counted(len(alike), 'rule')}: {state}")
        yield _line(OK, 3, listing((Key(_domain(rule), _path(rule)) for rule in alike), 3))
    for level in _MARKS:
        if rest := sum(len(alike) for (own, _text), alike in groups[_MAX_GROUPS:] if own == level):
            how = "without trouble" if level == OK else "with trouble"
            yield _line(level, 2, f"and {counted(rest, 'more rule')} {how}; {_WHERE_ALL_IS}")


def _domain(rule: Settings) -> str:
    return listing([rule["domain"] or "(any domain)", *rule["other_domains"]], 3)


def _path(rule: Settings) -> str:
    return str(rule["url"] or "(any path)")


def _state(rule: Settings) -> str:
    if redirect := rule["redirect"]:
        # Without what the target shares with the rule, so that the redirects of many domains read alike.
        target = [redirect[part] for part in Key._fields if redirect[part] != rule[part]]
        code = f" ({redirect['code']})" if redirect["code"] else ""
        parts = [" ".join(["redirects to port", str(redirect["listener"]), *filter(None, target)]) + code]
    elif rule["closed"]:
        parts = ["closed"]
    elif rule["fixed_response"]:
        parts = ["answers with a fixed response"]
    elif rule["served_by"]:
        parts = []  # the reason names it
    elif not rule["bound"] and not rule["reason"]:
        parts = ["no backend, for requests that match no other rule"]
    else:
        parts = [f"{rule['serving']} of {rule['bound']} serving{' (unchecked)' if rule['unchecked'] else ''}"]
    parts.append(_shares(rule))
    for state, hosts in (("unhealthy", rule["unhealthy"]), ("unknown health", rule["unknown"])):
        parts.append(f"{state} {listing(hosts, 3)}" if hosts else "")
    if rule["drained"]:
        parts.append(f"drained {listing(map(_drained, rule['drained']), 3)}")
    # Where a rule with backends fails, they say why.
    if rule["reason"] and not (rule["bound"] and rule["level"] == ERROR and not rule["serving"]):
        parts.append(rule["reason"])
    return "; ".join(filter(None, parts))


def _shares(rule: Settings) -> str:
    shares = rule["shares"]
    names = [one.get("pool", one.get("backend")) for one in shares]
    if len(shares) < 2:
        return "".join(names)
    if shares[0]["percent"] is None:
        return f"{listing(names, 4)} by {rule['balanced_by']}"
    # A host without a share is named further on, with the cause.
    named = [(name, one) for name, one in zip(names, shares, strict=True) if one["percent"] or "pool" in one]
    return listing((f"{name} {one['percent']:g}%" for name, one in named), 4)


def _drained(entry: Settings) -> str:
    return f"{entry['backend']} (saved weight {entry['saved_weight']})" if entry["saved_weight"] else entry["backend"]
