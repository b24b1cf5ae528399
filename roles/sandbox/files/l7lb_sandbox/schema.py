# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Names and types of the parameters of an action."""

from __future__ import annotations

import re
from typing import Any

from .refusals import Refused

# A schema is str, int, bool, [schema] or {name: schema}. A name ending in "*" is required.
# A mapping that has the key OTHERS passes undeclared names on, for the action to judge.
OTHERS = "..."


def conform(value: object, schema: object, textual: bool, where: str = "") -> Any:
    """Return the value in its declared types. Textual protocols send numbers as text and ignore unknown names."""
    if isinstance(schema, dict) and isinstance(value, dict):
        return _conform_mapping(value, schema, textual, f"{where}." if where else "")
    if isinstance(schema, list) and isinstance(value, list):
        return [conform(item, schema[0], textual, f"{where}.{index}") for index, item in enumerate(value)]
    if schema is int and textual and isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,19}", value):
        return int(value)
    if schema is bool and textual and value in ("true", "false"):
        return value == "true"
    if value.__class__ is schema:
        return value
    expected = schema if isinstance(schema, type) else type(schema)
    raise Refused("invalid_parameter", f"{where} must be of type {expected.__name__}")


def _conform_mapping(value: dict[str, Any], schema: dict[str, Any], textual: bool, prefix: str) -> dict[str, Any]:
    result = {}
    for declared, inner in schema.items():
        name = declared.rstrip("*")
        if declared.endswith("*") and value.get(name, []) == []:
            raise Refused("missing_parameter", f"{prefix}{name} is required")
        if name in value and name != OTHERS:
            result[name] = conform(value[name], inner, textual, prefix + name)
    for name in sorted(value.keys() - result.keys()):
        if OTHERS in schema:
            result[name] = value[name]
        elif not textual:
            raise Refused("unknown_parameter", f"{prefix}{name} is not a parameter of this action")
    return result
