# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Exports into whatever is at a path, read as the export step reads it."""

from __future__ import annotations

from ansible_collections.l7lb.cloud.plugins.module_utils._config.site import Site
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import Findings
from ansible_collections.l7lb.cloud.plugins.plugin_utils._export import export
from ansible_collections.l7lb.cloud.plugins.plugin_utils._export.variables import Variables


def earlier_at(path):
    findings = Findings(strict=False)
    site = Site.read(path, findings) if export.has_files(path) else Site([], findings)
    findings.raise_errors()
    return export.Earlier(site, Variables(False, findings))


def export_file(config, provider, path, live=None):
    return export.export_file(config, provider, path, earlier_at(path), live)


def export_folder(provider, load_balancer, listeners, folder):
    return export.export_folder(provider, load_balancer, listeners, folder, earlier_at(folder))
