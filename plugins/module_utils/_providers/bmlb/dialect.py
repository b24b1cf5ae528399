# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The rules of Tencent's bare-metal load balancer."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ..._model.dialect import Quota
from ..._model.problems import Findings, Place, shown
from ..._model.rules import Rule
from ..._routing.hosts import host_matches
from ..tencent import dialect as tencent

_DOMAIN_CHARACTERS = "-."
_PATH_CHARACTERS = "/-_.?%#&="


class BmlbDialect(tencent.TencentDialect):
    """BMLB's settings, quotas and grammar."""

    name = "bmlb"
    title = "BMLB"
    settings = (
        tencent.BALANCE_MODE,
        tencent.SESSION_EXPIRE,
        tencent.HEALTH_CHECK,
        tencent.HEALTH_INTERVAL,
        tencent.HEALTHY_THRESHOLD,
        tencent.UNHEALTHY_THRESHOLD,
        tencent.HEALTH_CODES,
        replace(tencent.HEALTH_PATH, grammar=partial(tencent.plain_path_grammar, _PATH_CHARACTERS, 80)),
        replace(tencent.HEALTH_DOMAIN, grammar=partial(tencent.plain_domain_grammar, _DOMAIN_CHARACTERS)),
    )
    quotas = (Quota("domains", 50, "domain", "listener"), Quota("paths", 100, "rule", "domain"))
    backends_quota = Quota("backends", 255, "backend", "rule")
    id_names = ("domain_id", "location_id")
    longest_domain = 80
    longest_url = 80
    domain_characters = _DOMAIN_CHARACTERS
    path_characters = _PATH_CHARACTERS

    def domain_faults(self, domain: str) -> list[str]:
        return [] if domain == "_" else super().domain_faults(domain)

    def check_written(self, before: Rule | None, after: Rule, place: Place, findings: Findings) -> None:
        super().check_written(before, after, place, findings)
        probed = after.settings.get("health_domain")
        if not probed or (before and before.settings.get("health_domain") == probed):
            return
        if tencent.plain_domain_grammar(_DOMAIN_CHARACTERS, probed):
            return  # already reported, as a matter of grammar
        if host_matches(tencent.host_shape(after.key.domain), probed) is False:
            message = f"{shown(probed)} does not match the rule's domain {shown(after.key.domain)}. Give one that does."
            findings.error_if_strict(place, "health_domain", message)


BMLB = BmlbDialect()
