# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the settings, quotas and grammar of Tencent's bare-metal load balancer."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ..._config.values import Boolean, Text
from ..._model.dialect import Quota
from ..._model.listeners import DeclaredListener, Listener
from ..._model.problems import Findings, Place, shown
from ..._model.rules import Address, Backend, Rule, Settings
from ..._model.settings import Setting
from ..._routing.router import host_matches
from ..tencent import dialect as tencent

_DOMAIN_CHARACTERS = "-."
_PATH_CHARACTERS = "/-_.?%#&="
_NO_REDIRECTS = (
    "BMLB has no redirects. Leave it out, and let the backends redirect. "
    "Of the other services, CLB has redirect on rules, and UCloud ALB has redirect_port on listeners."
)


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
    backend_settings = (*tencent.TencentDialect.backend_settings, Setting("colocated", Boolean(), on_create=False))
    listener_settings = (Setting("name", Text()), Setting("http2", Boolean(), protocol="https"))
    lacks = (("redirect", _NO_REDIRECTS), ("redirect_port", _NO_REDIRECTS))
    quotas = (Quota("domains", 50, "domain", "listener"), Quota("paths", 100, "rule", "domain"))
    backends_quota = Quota("backends", 255, "backend", "rule")
    id_names = ("domain_id", "location_id")
    max_domain_length = 80
    max_url_length = 80
    domain_characters = _DOMAIN_CHARACTERS
    path_characters = _PATH_CHARACTERS

    def domain_faults(self, domain: str) -> list[str]:
        return [] if domain == "_" else super().domain_faults(domain)

    def backend_fault(self, address: Address, options: Settings) -> str | None:
        if options.get("colocated") and address.option == "ip":
            return "has colocated, but an ip names a virtual machine. Give its instance_id, or leave colocated out."
        return None

    def binding_fault(self, listener: Listener, backend: Backend) -> str | None:
        if backend.details.get("colocated") and listener.facts.get("api_version") == 2:
            return "is colocated, and API 2.0 has no action that binds such a server. Use api_version: 3."
        return None

    def check_written(self, before: Rule | None, after: Rule, place: Place, findings: Findings) -> None:
        super().check_written(before, after, place, findings)
        probed = after.settings.get("health_domain")
        if not probed or (before and before.settings.get("health_domain") == probed):
            return
        if tencent.plain_domain_grammar(_DOMAIN_CHARACTERS, probed):
            return  # already reported, as a matter of grammar
        if host_matches(tencent.host_shape(after.key.domain), probed) is False:
            message = f"{shown(probed)} does not match the rule's domain {shown(after.key.domain)}. Give one that does."
            findings.risk("grammar", place, "health_domain", message)

    def check_listener(self, declared: DeclaredListener, before: Listener, after: Listener, findings: Findings) -> None:
        place = declared.place
        if before.facts.get("api_version") == 2:
            if not declared.present:
                findings.error(place, "state", "API 2.0 cannot delete a layer-7 listener. Use api_version: 3.")
            elif "http2" in declared.settings:
                findings.error(place, "http2", "API 2.0 can neither read nor set HTTP/2. Use api_version: 3.")
        if not before.exists and before.facts.get("billed_by_bandwidth"):
            message = "gets a new listener with no bandwidth, on a load balancer that is billed by fixed bandwidth."
            findings.warn(place, "port", f"{message} Give it some in the console, or it may send nothing.")


BMLB = BmlbDialect()
