# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A site's files as a seed for the sandbox: the balancers that they name, as applying them would leave those."""

from __future__ import annotations

import re
from collections import defaultdict
from itertools import chain, count
from typing import Any

from ...module_utils._config.pools import read_pools
from ...module_utils._config.site import ListenerSelector, RulesFile, Site
from ...module_utils._model.problems import TASK, Findings, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._plan.export import rule_input
from ...module_utils._site.resolve import group_files
from .._review.rules import OfflineRules, dialect_of
from .._sandbox_certificates import SeededCertificates
from .._sandbox_listener import as_declared

# The listeners of a sandbox that has no seed.
_DEFAULT_PORTS = {"web": "443", "plain": "80"}
_DEFAULT_NAMES = {port: name for name, port in _DEFAULT_PORTS.items()}


def read_sandbox_src(src: Any, provider: str, pools: Any) -> Settings:
    # As in any seed, the service's grammar and quotas are not enforced.
    findings = Findings(strict=False)
    site = Site.read(src, findings)
    site.pools |= read_pools(pools, TASK.at("sandbox_pools"), findings)
    balancers: dict[tuple[str, str], dict[str, OfflineRules]] = defaultdict(dict)
    for selector, files in _listeners(site, provider).items():
        offline = OfflineRules(dialect_of(selector, files), files, site.pools, findings)
        balancers[selector.provider, selector.load_balancer][selector.listener] = offline
    findings.raise_errors()
    if not balancers:
        raise refusal("sandbox_src", "has no file with rules. Add one.")
    store = SeededCertificates()
    seed = {"load_balancers": [_balancer(*key, listeners, store) for key, listeners in balancers.items()]}
    return seed | {"certificates": store.entries()}


def _listeners(site: Site, provider: str) -> dict[ListenerSelector, list[RulesFile]]:
    """What no file says is as in a sandbox without a seed: shop's listener on 443."""
    listeners: dict[ListenerSelector, list[RulesFile]] = defaultdict(list)
    for written, files in group_files(site, ListenerSelector()).items():
        selector = written.filled(ListenerSelector(provider, "shop", "443"))
        known = listeners[selector._replace(listener=_DEFAULT_PORTS.get(selector.listener, selector.listener))]
        known += [file for file in files if file not in known]
    return listeners


def _balancer(provider: str, name: str, by_listener: dict[str, OfflineRules], store: SeededCertificates) -> Settings:
    free_ports = (port for port in chain([443], count(8001)) if str(port) not in by_listener)
    listeners = []
    for selector, offline in by_listener.items():
        rules = [rule_input(offline.dialect, rule) for rule in offline.rules]
        port = int(selector) if re.fullmatch(r"[0-9]{1,5}", selector) else next(free_ports)
        protocol = "https" if port == 443 or any(map(_needs_https, rules)) else "http"
        listener = {"name": _DEFAULT_NAMES.get(selector, selector), "port": port, "protocol": protocol, "rules": rules}
        declared = offline.declaration.listener
        if declared is None:
            listeners.append(listener)
        elif declared.present:
            listeners.append(as_declared(listener, provider, offline, declared, store))
    # The services search by id for what looks like one.
    own_id = {"id": name} if name.startswith(("lb-", "alb-")) else {}
    return {"provider": provider, "name": name, **own_id, "listeners": listeners}


def _needs_https(rule: Settings) -> bool:
    return bool(rule.get("http2") or rule.get("certificate_id")) or rule.get("backend_protocol", "HTTP") != "HTTP"
