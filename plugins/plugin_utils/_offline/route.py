# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Implements the route filter, which finds the rule that serves a request."""

from __future__ import annotations

from typing import Any

from ...module_utils._model.problems import Findings, refusal
from ...module_utils._model.settings import BadValueError
from ...module_utils._routing.request import parse_request
from ...module_utils._routing.router import Route
from .._review.rules import OfflineRules, one_listener, selector_of


def route(
    rules: Any,
    request: Any,
    provider: str | None = None,
    load_balancer: Any = None,
    listener: Any = None,
    pools: Any = None,
) -> Any:
    """Return one answer for one URL, or a list of answers for a list."""
    findings = Findings(strict=False)
    offline = one_listener(rules, selector_of(provider, load_balancer, listener), pools, findings)
    findings.raise_errors()
    many = isinstance(request, list)
    answers = []
    for index, url in enumerate(request if many else [request]):
        try:
            answers.append(_route_result(offline, offline.router.route(parse_request(url))))
        except BadValueError as bad:
            raise refusal(f"request[{index}]" if many else "request", str(bad)) from None
    return answers if many else answers[0]


def _route_result(offline: OfflineRules, found: Route) -> dict[str, Any]:
    if port := offline.redirect_port:
        reason = f"The listener redirects every request to HTTPS on port {port}, so no rule is asked."
        return {"domain": None, "url": None, "reason": reason, "certain": True, "redirect": {"listener": port}}
    view = _route_view(found)
    if found.key and (redirect := offline.plan.outcome[found.key].redirect):
        view |= {"reason": f"{view['reason']} It redirects to {redirect}.", "redirect": redirect.view()}
    return view


def _route_view(found: Route) -> dict[str, Any]:
    keys = [key.view() if key else {"domain": None, "url": None} for key in found.keys]
    view = {**keys[0], "reason": found.explain(), "certain": found.certain}
    return view if found.certain else view | {"candidates": keys}
