# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The step that writes a site and a report from nginx's files. It needs no credentials."""

from __future__ import annotations

import glob
import os

from ...module_utils._model.problems import listing, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._tasks.results import Result
from .._convert.drafts import IMPOSSIBLE
from .._export.file_content import defaults_and_rules, in_file_order, yaml_text
from .._nginx.from_nginx import from_nginx
from .._review.report import report
from .context import Context
from .export import write_files


def import_nginx(context: Context) -> Result:
    variables = context.variables
    folder, *others = context.sources()
    if others or os.path.isfile(folder) or folder.lower().endswith((".yml", ".yaml", ".json")):
        raise refusal("forward_rules_src", "must be one folder, which gets a file for each port.")
    if "nginx_file" not in variables:
        raise refusal("", "Set forward_rules_nginx_file to nginx.conf, or to one site's file.")
    with context.in_folder():
        imported = from_nginx(
            variables["nginx_file"],
            variables.get("target_provider", "clb"),
            variables.get("target_backends"),
            variables.get("target_certificates"),
            variables.get("nginx_prefix"),
            variables.get("nginx_fallback"),
            variables.get("nginx_root"),
        )
    texts = _texts(imported["listeners"], variables.get("target_load_balancer"), folder)
    warnings = []
    if stale := sorted(set(glob.glob(os.path.join(glob.escape(folder), "nginx-*.yml"))) - texts.keys()):
        warnings.append(
            f"This import does not write {listing(stale)}, which apply would still read. Remove what is old."
        )
    report_file = context.path(variables.get("report_file") or os.path.join(folder, "nginx.import.md"))
    texts[report_file] = report(imported | {"notes": warnings + imported["notes"]})
    return write_files(context, texts, folder) | {
        "conversion": imported,
        "report_file": report_file,
        "impossible": sum(finding["verdict"] == IMPOSSIBLE for finding in imported["findings"]),
        "notes": warnings,
        "last_line": "A run without --check writes the files."
        if context.check_mode
        else f"The rules files are in {folder}. Report: {report_file}",
    }


def _texts(listeners: list[Settings], load_balancer: object, folder: str) -> dict[str, str]:
    """The pools get a file of their own, since ports share them."""
    files: dict[str, Settings] = {}
    pools: Settings = {}
    for listener in listeners:
        content: Settings = listener | defaults_and_rules(listener["rules"]) | {"load_balancer": load_balancer}
        pools |= content.pop("pools", {})
        files[listener["listener"]["port"]] = {name: part for name, part in content.items() if part or name == "rules"}
    if pools:
        files["pools"] = {"version": 2, "pools": pools}
    return {os.path.join(folder, f"nginx-{name}.yml"): yaml_text(in_file_order(one)) for name, one in files.items()}
