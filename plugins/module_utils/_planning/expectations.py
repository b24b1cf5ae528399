# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Checks that requests go where 'expect' says. What cannot be decided fails."""

from __future__ import annotations

from collections.abc import Sequence

from .._input.expectations import Expectation
from .._model.problems import Findings
from .._model.rules import Key
from .._routing.proofs import routes_under
from .._routing.router import Route, Router


def check_expectations(expectations: Sequence[Expectation], router: Router, findings: Findings) -> None:
    """Refuse each expectation that the router does not surely meet."""
    for expectation in expectations:
        place, option, url, request, key = expectation
        fault = (
            _fault_under(expectation, router) if option == "prefix" else _route_fault(url, router.route(request), key)
        )
        if fault:
            findings.error(place, option, f"{fault} Change the rules, or this expectation.")


def _route_fault(subject: str, route: Route, key: Key | None) -> str:
    """Return what is wrong with one request's route; empty if nothing is."""
    if route.certain and route.key == key:
        return ""
    servers = " or ".join(str(candidate or "no rule") for candidate in route.keys)
    if key not in route.keys:
        instead = f"not by {key}" if key else "and is expected to be unserved"
        return f"{subject} would be served by {servers}, {instead}. {route.explain()}"
    wanted = f"served by {key}" if key else "unserved"
    return f"cannot tell whether {subject} would be {wanted}; it may go to {servers}. {route.explain()}"


def _fault_under(expectation: Expectation, router: Router) -> str:
    """Return a counter-example under a prefix, a sure one if there is any; or why nothing is proven."""
    key = expectation.key
    routes, undecided = routes_under(router, expectation.request)
    for url, route in sorted(routes, key=lambda found: (key in found[1].keys, not found[1].certain, len(found[0]))):
        if fault := _route_fault(f"{url}, which is under {expectation.url},", route, key):
            return fault
    if undecided:
        wanted = f"served by {key}" if key else "unserved"
        reasons = "; ".join(map(str, undecided))
        return f"cannot tell whether every request under {expectation.url} would be {wanted}. Undecided: {reasons}."
    return ""
