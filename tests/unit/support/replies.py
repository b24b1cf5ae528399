# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Replies that the sandbox would never give by itself."""

from __future__ import annotations

import json

from l7lb_sandbox.wire import Reply


def tamper(cloud, action, change):
    """Pass the sandbox's JSON replies to actions with this in their name through 'change', which returns a new body."""
    honest = type(cloud.sandbox).answer

    def answer(request):
        reply = honest(cloud.sandbox, request)
        if action in cloud.sandbox.calls[-1]["action"]:
            return Reply(json.dumps(change(json.loads(reply.body))).encode())
        return reply

    cloud.sandbox.answer = answer


def respond(cloud, reply):
    """Answer every call alike."""
    cloud.sandbox.answer = lambda _request: reply
