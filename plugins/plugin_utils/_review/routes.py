# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Implements the replay filter, which counts how many of a log's requests each rule gets."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from typing import Any

from ...module_utils._accesslog.impact import queries_matter
from ...module_utils._accesslog.reader import AccessLog, HostName, LineCounts
from ...module_utils._config.values import FilePath, Integer
from ...module_utils._model.problems import Findings, refusal
from ...module_utils._model.rules import Key
from ...module_utils._model.settings import BadValueError, Kind
from .rules import OfflineRules, dialect_of, load_site, one_group, selector_of


def replay(
    rules: Any,
    path: Any,
    provider: str | None = None,
    load_balancer: Any = None,
    listener: Any = None,
    pools: Any = None,
    host: Any = None,
    port: Any = None,
) -> dict[str, Any]:
    findings = Findings(strict=False)
    site = load_site(rules, pools, findings)
    wanted = selector_of(provider, load_balancer, listener)
    selector, files = one_group(site, wanted, findings)
    offline = OfflineRules(dialect_of(selector, files), files, site.pools, findings)
    findings.raise_errors()
    host = "" if host is None else _read_option("host", HostName(), host)
    log = AccessLog(_read_option("path", FilePath(), path), host, "path", "host")
    port = None if port is None else _read_option("port", Integer((1, 65535)), port)
    log.check()
    return _replayed(offline, log, port or _port_of(offline, selector.listener or wanted.listener))


def _read_option(name: str, kind: Kind, value: Any) -> Any:
    try:
        return kind.parse(value)
    except BadValueError as bad:
        raise refusal(name, str(bad)) from None


def _port_of(offline: OfflineRules, listener: str) -> int | None:
    """Return the listener's port, if the files give it. Offline, a name or id does not tell it."""
    if offline.declaration.listener:
        return offline.declaration.listener.port
    return int(listener) if listener.isdecimal() and len(listener) <= 5 else None


def _replayed(offline: OfflineRules, log: AccessLog, port: int | None) -> dict[str, Any]:
    keys = [rule.key for rule in offline.rules]
    lines = LineCounts()
    hits: Counter[Key | None] = Counter()
    possible: Counter[Key | None] = Counter()
    doubtful = 0
    for request, count in log.requests(port, queries_matter(offline.dialect, keys), lines):
        likeliest, *others = (None,) if offline.redirect_port else offline.router.route(request).keys
        hits[likeliest] += count
        doubtful += count if others else 0
        for key in others:
            possible[key] += count
    # A rule that the service keeps on every listener gets requests without being declared.
    keys = list(dict.fromkeys([*keys, *filter(None, [*hits, *possible])]))
    views = [key.view() | {"hits": hits[key], "possible_hits": possible[key]} for key in keys]
    return {"rules": views, "unserved": hits[None], "doubtful": doubtful} | asdict(lines)
