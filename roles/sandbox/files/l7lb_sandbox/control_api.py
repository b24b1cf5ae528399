# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The controls as JSON over HTTP, for playbooks."""

from __future__ import annotations

import json
from collections.abc import Callable

from .controls import Controls
from .inputs import SandboxError, mapping
from .wire import Reply, Request

PREFIX = "/_sandbox/"


def answer_control(controls: Controls, stop: Callable[[], None], request: Request) -> Reply:
    def given(*known: str, required: int = 0) -> dict[str, object]:
        return mapping(_body(request), "the body", known, known[:required])

    routes: dict[str, Callable[[], object]] = {
        "GET state": controls.state,
        "GET calls": lambda: {"calls": list(controls.calls)},
        "DELETE calls": controls.calls.clear,
        "POST reset": lambda: _call(controls.reset, given("seed", "options")),
        "POST edit": lambda: _edit(controls, _body(request)),
        "POST faults": lambda: _call(
            controls.inject, given("kind", "at", "action", "writes_only", "times", required=1)
        ),
        "DELETE faults": controls.clear_faults,
        "POST health": lambda: _call(controls.set_health, given("host", "health", "after", required=2)),
        "POST settle": controls.settle,
        "POST forget_tasks": controls.forget_tasks,
        "GET traffic": controls.traffic,
        "POST visitor": lambda: _call(controls.start_visitor, given("url", "domain", "path", required=2)),
        "DELETE visitor": controls.stop_visitor,
        "POST stop": stop,
    }
    route = routes.get(f"{request.method} {request.path.removeprefix(PREFIX)}")
    if route is None:
        return _json({"error": f"no such control; there are: {', '.join(routes)}"}, 404)
    try:
        return _json(route() or {"ok": True}, 200)
    except SandboxError as error:
        return _json({"error": str(error)}, 400)


def _edit(controls: Controls, body: object) -> None:
    """Take the seed bare, or under "seed" as reset does."""
    controls.edit(body["seed"] if isinstance(body, dict) and list(body) == ["seed"] else body)


def _call(control: Callable[..., None], arguments: dict[str, object]) -> None:
    """The controls check the types of their own arguments."""
    control(**arguments)


def _body(request: Request) -> object:
    try:
        return json.loads(request.body or b"{}")
    except ValueError as error:
        raise SandboxError(f"the body is not JSON: {error}") from None


def _json(value: object, status: int) -> Reply:
    return Reply(json.dumps(value).encode(), status)
