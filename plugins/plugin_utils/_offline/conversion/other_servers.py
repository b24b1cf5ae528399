# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A live rule may be served by a target group or a function, which no rules file shows."""

from __future__ import annotations

from ....module_utils._model.rules import Settings
from .draft import CHANGED, IMPOSSIBLE, SAME


def mark_other_servers(conversion: Settings, info: Settings) -> Settings:
    """A conversion of the rules in 'info', in which no rule counts as the same if it leaves its servers behind."""
    ports = {listener["listener_id"]: listener["port"] for listener in info["listeners"]}
    servers = {
        (ports[rule["listener_id"]], domain, rule["url"]): rule["served_by"].replace("_", " ")
        for rule in info["rules"]
        if rule.get("served_by") in ("target_group", "function")
        for domain in (rule["domain"], *rule["other_domains"])
    }
    findings = []
    for finding in conversion["findings"]:
        # The findings on a sole listener have no port.
        port = finding.get("port") or info["listeners"][0]["port"]
        server = servers.get((port, finding.get("domain"), finding.get("url")))
        if server and finding["verdict"] != IMPOSSIBLE:
            loss = f"Its {server} stays behind, so nothing serves it. Give it backends before you send it requests."
            reason = loss if finding["verdict"] == SAME else f"{finding['reason']} {loss}"
            finding = finding | {"verdict": CHANGED, "reason": reason}
        findings.append(finding)
    return conversion | {"findings": findings}
