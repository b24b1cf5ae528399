# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The filters, as Ansible finds them."""

from __future__ import annotations

import importlib


def _filter(name):
    def call(*arguments, **options):
        plugin = importlib.import_module(f"ansible_collections.l7lb.cloud.plugins.filter.{name}")
        return plugin.FilterModule().filters()[name](*arguments, **options)

    return call


lint, route, report, tidy, convert = map(_filter, ("lint", "route", "report", "tidy", "convert"))
compare, replay = map(_filter, ("compare", "replay"))


def rules_of(*names):
    """Rules from 'domain url' texts."""
    return [dict(zip(("domain", "url"), name.split(" ", 1), strict=False)) for name in names]


def name_of(answer):
    return " ".join(part for part in (answer["domain"], answer["url"]) if part) or None
