# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Converts a rule's settings and backends, and reads the options that give their counterparts on the target."""

from __future__ import annotations

import re
from typing import Any

from ...module_utils._config.rules import HOST_SETTINGS, ONE_HOST, PORT
from ...module_utils._config.values import Integer, IpAddress, Record
from ...module_utils._model.dialect import Dialect
from ...module_utils._model.problems import listing, refusal, shown
from ...module_utils._model.rules import Settings
from ...module_utils._model.settings import BadValueError, Setting
from ...module_utils._plan.diff import value_text
from ...module_utils._plan.export import as_closed
from .drafts import CHANGED, IMPOSSIBLE, SAME, RuleDraft


def is_by_port(value: Any) -> bool:
    return isinstance(value, dict) and all(re.fullmatch("[0-9]{1,20}", str(key)) for key in value)


def by_port(option: str, value: Any, ports: list[int]) -> dict[int, Any]:
    """Return the option's value for each of these ports; None where it has none."""
    if not is_by_port(value):
        return dict.fromkeys(ports, value)
    if unknown := [key for key in value if int(key) not in ports]:
        raise refusal(option, f"names port {listing(unknown)}. It is for the listeners on: {listing(ports) or 'none'}.")
    return dict.fromkeys(ports) | {int(key): item for key, item in value.items()}


def convert_settings(draft: RuleDraft, source: Dialect, target: Dialect) -> Settings:
    """Return the settings that make a rule behave on the target as it does on the source."""
    given, actual = draft.declared.settings, draft.rule.settings
    settings: Settings = {}
    for name, value in actual.items():
        own, theirs = source.setting[name], target.setting.get(name)
        switched_off = own.needs is not None and not actual.get(own.needs)
        if own.routes or (draft.is_closed and name in source.closing_settings):
            continue
        if theirs is None:
            if name in given and not switched_off and not own.is_neutral(value):
                verdict = IMPOSSIBLE if own.essential else CHANGED
                fate = "cannot be done on" if own.essential else "is dropped: it is no setting of a rule on"
                draft.note(verdict, f"{name}: {value_text(value)} {fate} {target.title}.")
        elif not theirs.kind.accepts(value):
            settings |= _nearest(draft, theirs, value, target)
        elif name in given or (value != theirs.on_create and not switched_off):
            settings[name] = value
            if name not in given and theirs.on_create is not None:
                draft.note(SAME, f"{name}: {value_text(value)} is stated, since {target.title} has another default.")
    for name, theirs in target.setting.items():
        if name not in source.setting and not (theirs.needs or theirs.routes or theirs.is_neutral(theirs.on_create)):
            settings[name] = theirs.neutral or False
            draft.note(SAME, f"{name}: {value_text(settings[name])} is stated, since the rule has no such setting.")
    return target.in_order(settings)


def convert_closed(draft: RuleDraft, target: Dialect) -> Settings:
    """Return what makes a rule refuse its requests on the target, which does so in its own way."""
    how = "answers 403" if target.closing_settings else "has no backends"
    draft.note(SAME, f"It is closed, so on {target.title} it {how}.")
    if "fixed_response" in as_closed(draft.rule.settings):
        draft.note(CHANGED, f"The body of its response is dropped: {target.title} answers with its own error.")
    return {"closed": True}


def _nearest(draft: RuleDraft, setting: Setting, value: Any, target: Dialect) -> Settings:
    """Choose what stands in for a value that the target does not accept."""
    nearest = setting.on_create
    if isinstance(setting.kind, Integer):
        nearest = min((end for span in setting.kind.spans for end in span), key=lambda end: abs(end - value))
    fate = "is left to the service" if nearest is None else f"becomes {value_text(nearest)}"
    draft.note(CHANGED, f"{setting.name}: {value_text(value)} is out of {target.title}'s range, and {fate}.")
    return {} if nearest is None else {setting.name: nearest}


def read_host_map(hosts: Any, target: Dialect) -> dict[str, Settings]:
    """Read the backends option, which gives each old host its new id, address or backend options."""
    if hosts is None:
        return {}
    if not isinstance(hosts, dict):
        raise refusal("backends", f"must map old hosts to new ones, and is {shown(hosts)}.")
    return {old: read_backend(new, f"backends[{shown(old)}]", target) for old, new in hosts.items()}


def read_backend(given: Any, option: str, target: Dialect) -> Settings:
    """Read an id, an address, or a mapping of backend options in which the port may be missing."""
    record = Record(*HOST_SETTINGS, Setting("port", PORT), *target.backend_settings)
    try:
        named = {"ip" if IpAddress().accepts(given) else "instance_id": given}
        backend: Settings = record.parse(given if isinstance(given, dict) else named)
    except BadValueError as bad:
        faults = [" ".join([*map(str, path), message]) for path, message in bad.faults]
        raise refusal(option, " ".join(faults)) from None
    if ("ip" in backend) == ("instance_id" in backend):
        raise refusal(option, ONE_HOST)
    return backend


def convert_backends(draft: RuleDraft, target: Dialect, hosts: dict[str, Settings]) -> Settings:
    """Return a rule's backends for the target, and report those that change or have no counterpart."""
    if draft.declared.backends is None:
        return {}
    weight = next(setting.kind for setting in target.backend_settings if setting.name == "weight")
    backends, unmapped = [], []
    for address, backend in draft.rule.backends.items():
        if not weight.accepts(backend.weight):
            draft.note(CHANGED, f"{address} is dropped, since {target.title} has no weight {backend.weight}.")
        elif address.host in hosts or address.option == "ip":
            host = hosts.get(address.host, {"ip": address.host})
            backends.append(host | {"port": address.port, "weight": backend.weight} | host)
            if backends[-1]["weight"] != backend.weight:
                weights = f"{backends[-1]['weight']} in place of {backend.weight}"
                draft.note(
                    CHANGED, f"{address} is mapped to weight {weights}, which shifts the shares of its backends."
                )
            if backend.details and address.host not in hosts:
                lost = listing(backend.details)
                draft.note(CHANGED, f"{address} loses {lost}, and must be in the balancer's network.")
        else:
            unmapped.append(address.host)
    if unmapped:
        way_out = "Map each to its new id or address with the backends option."
        draft.note(IMPOSSIBLE, f"{target.title} has no counterpart of {listing(dict.fromkeys(unmapped))}. {way_out}")
    return {"backends": backends}
