# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The roles' connection variables: how they are checked, and how they beat module_defaults.

They hold keys, so no message here quotes a value.
"""

from __future__ import annotations

import os
import re
from typing import Any

from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ...module_utils._model.problems import listing, nearest, refusal, shown
from ...module_utils._model.rules import Settings
from ...module_utils._providers.tencent.credentials import NO_ROLE
from ...module_utils._store.choice import names_a_folder
from ...module_utils._tasks.module import connection_spec, settings_spec
from ...module_utils._tasks.operation import Operation
from .._connection import connection_options
from .._registry import DIALECTS
from .context import Context

# Each of these says who calls.
_CALLERS = (
    "secret_id",
    "secret_key",
    "public_key",
    "private_key",
    "profile",
    "role_arn",
    "web_identity_token_file",
    "instance_role",
)
# These belong to a caller, and name none by themselves.
_COMPANIONS = ("security_token", "role_session_name", "role_external_id", "web_identity_provider")
IDENTITY = (*_CALLERS, *_COMPANIONS)


def connected(context: Context, provider: str, module: str, chosen: Settings) -> Settings:
    """A module's options: the chosen ones, then the role's connection, then module_defaults."""
    return context.options(module, _connection(context, "connection", provider, module) | chosen)


def connected_to_target(context: Context, provider: str, module: str, chosen: Settings) -> Settings:
    """The same for a migration's target, which takes nothing from the source's connection."""
    variables = context.variables
    if variables.get("connection") and not variables.keys() & {"target_connection", "target_profile"}:
        raise refusal(
            "forward_rules_target_connection",
            "is not set, and forward_rules_connection is for the source alone. Give the target's, which may be "
            "the same, or {} for what module_defaults and the environment say.",
        )
    connection = _connection(context, "target_connection", provider, module)
    if "target_profile" in variables:
        connection |= dict.fromkeys(IDENTITY) | {"profile": variables["target_profile"]}
    if "target_region" in variables:
        connection["region"] = variables["target_region"]
    return context.options(module, connection | chosen)


def task_params(context: Context, operation: Operation, options: Settings) -> Settings:
    """Check options as the operation's module would, and fill in the defaults of its connection."""
    spec = connection_spec(operation.provider)
    known = spec | settings_spec((*operation.selectors, *operation.settings()))
    spellings = {spelling for name, option in known.items() for spelling in (name, *option.get("aliases", ()))}
    for name in options.keys() - spellings:
        raise refusal("module_defaults", f"the module has no option {shown(name)}.{nearest(name, spellings)}")
    context.secrets.update(str(options[name]) for name in spec if spec[name].get("no_log") and name in options)
    place, provider = "module_defaults", operation.dialect.name
    # One by one, since Ansible's own messages quote the values.
    for name in spec.keys() & options.keys():
        _validated(place, provider, name, options[name])
    given = {name: options[name] for name in spec if name in options}
    return options | dict(ArgumentSpecValidator(spec).validate(given).validated_parameters)


def connection_in(options: Settings, provider: str) -> Settings:
    """Those of a module's options that say how to reach the service."""
    spec = connection_options(provider)
    names = {spelling for name, option in spec.items() for spelling in (name, *option.get("aliases", ()))}
    return {name: value for name, value in options.items() if name in names}


def _connection(context: Context, name: str, provider: str, module: str) -> Settings:
    """What a variable gives a module. A null in it takes an option of module_defaults away."""
    place, given = _entry(f"{context.role}_{name}", context.variables.get(name, {}), provider)
    options = {option: _checked(context, place, provider, option, value) for option, value in given.items()}
    defaults = context.module_defaults(module)
    parts = [option for option in IDENTITY if options.get(option)]
    callers = [option for option in parts if option in _CALLERS]
    # The inventory plugin passes on its role, but not the keys and the external id that it takes to assume it.
    repeats_role = callers == ["role_arn"] and all(options[option] == defaults.get(option) for option in parts)
    names_nobody = not callers or (callers == ["role_arn"] and options["role_arn"].strip() == NO_ROLE)
    if not (repeats_role or names_nobody):
        return dict.fromkeys(IDENTITY) | options
    if parts and not repeats_role and any(map(defaults.get, IDENTITY)):
        raise refusal(
            place,
            f"has {listing(parts)}, but module_defaults say who calls, and the two are never mixed. "
            "Give the keys, the profile or the role here too.",
        )
    return {option: value for option, value in options.items() if option not in IDENTITY or value}


def _entry(variable: str, given: Any, provider: str) -> tuple[str, Settings]:
    """The options that are set for a provider, after the place that they are in."""
    entries = _mapping(variable, given)
    if not entries.keys() & set(DIALECTS):
        return variable, entries
    if entries.keys() - set(DIALECTS):
        raise refusal(variable, "has both providers and other names. Put every option under its provider.")
    if provider not in entries:
        way_out = "Add one, or give it {} for what module_defaults and the environment say."
        raise refusal(variable, f"has no entry for {provider}. {way_out}")
    place = f"{variable}.{provider}"
    return place, _mapping(place, entries[provider])


def _mapping(place: str, given: Any) -> Settings:
    if not isinstance(given, dict):
        raise refusal(place, "must be a mapping of connection options, such as region.")
    return {name: value for name, value in given.items() if value is not None}


def _validated(place: str, provider: str, name: str, value: Any) -> Any:
    spec = connection_options(provider)
    if name not in spec:
        raise refusal(place, _unknown(name, provider))
    checked = ArgumentSpecValidator({name: spec[name]}).validate({name: value})
    if checked.error_messages or isinstance(value, (dict, list)):
        choices = spec[name].get("choices")
        wanted = f"one of {listing(choices)}" if choices else f"a single value of type {spec[name]['type']}"
        raise refusal(place, f"{name} must be {wanted}.")
    return checked.validated_parameters[name]


def _checked(context: Context, place: str, provider: str, name: str, given: Any) -> Any:
    value = _validated(place, provider, name, given)
    # The module would take a blank for unset, and act with whatever the environment has.
    if not str(given).strip() and name not in _COMPANIONS:
        raise refusal(place, f"{name} is empty. Give a value, or leave it out.")
    # Links stay, since a pod's token is renewed by pointing one elsewhere.
    is_path = connection_options(provider)[name]["type"] == "path" or (name == "store" and names_a_folder(value))
    return os.path.abspath(os.path.join(context.folder, os.path.expanduser(value))) if is_path else value


def _unknown(name: str, provider: str) -> str:
    known = connection_options(provider)
    if any(name in connection_options(other) for other in DIALECTS):
        hint = f" For several providers, put the options of each under its name, such as {provider}."
    else:
        hint = nearest(name, known) or f" Use {listing(known, 50)}."
    # Without a space after its colon, a value becomes part of the name.
    quoted = f"'{name}'" if re.fullmatch(r"[a-z_]{1,30}", name) else "one of its names"
    return f"{quoted} is not a connection option of {provider}.{hint}"
