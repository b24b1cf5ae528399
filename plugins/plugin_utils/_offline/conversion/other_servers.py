# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A live rule may be served by a target group or a function, which no rules file shows."""

from __future__ import annotations

from ....module_utils._model.rules import Key, Settings
from ....module_utils._plan.export import ListenerExport
from ..._convert.drafts import CHANGED, IMPOSSIBLE, SAME


def mark_other_servers(conversion: Settings, listeners: list[ListenerExport]) -> Settings:
    """Change the verdict on each rule of a conversion that leaves its target group or function behind."""
    servers = {listener.ref.port: listener.other_servers for listener in listeners}
    findings = []
    for finding in conversion["findings"]:
        # The findings on a sole listener have no port.
        server = servers[finding.get("port") or listeners[0].ref.port].get(Key.of(finding))
        if server and finding["verdict"] != IMPOSSIBLE:
            loss = f"Its {server} stays behind, so nothing serves it. Give it backends before you send it requests."
            reason = loss if finding["verdict"] == SAME else f"{finding['reason']} {loss}"
            finding = finding | {"verdict": CHANGED, "reason": reason}
        findings.append(finding)
    return conversion | {"findings": findings}
