# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes YAML as a person does, and as ansible-lint wants it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

_WIDTH = 120
_INDENT = "  "
# Names, paths, IPv4 addresses and classes of status codes.
_PLAIN = re.compile(r"[A-Za-z_/$][A-Za-z0-9_./-]*|[0-9]+(\.[0-9]+){3}|[1-5]xx")
_NOT_TEXT = {"y", "n", "yes", "no", "on", "off", "true", "false", "null"}


def yaml_text(content: dict[str, Any]) -> str:
    """Return a file's content as YAML.

    PyYAML's dumper does not indent lists, leaves 'y' and '1e3' unquoted, and cannot keep a backend on one line only if
    it fits.
    """
    lines = ["---"]
    for name, value in content.items():
        if len(lines) > 1 and isinstance(value, dict | list):
            lines.append("")
        lines += _lines(f"{_scalar(name)}:", value, "")
    return "".join(f"{line}\n" for line in lines)


def _lines(lead: str, value: Any, indent: str) -> Iterator[str]:
    """Yield the lines of a value behind its 'lead', which is a key or a list's dash."""
    inner = indent + _INDENT
    if not value or not isinstance(value, dict | list):
        line = f"{indent}{lead} {_scalar(value)}"
        if len(line) > _WIDTH and isinstance(value, str):
            line = f"{indent}{lead} " + f"\\\n{inner}".join(_pieces(value))
        yield from line.split("\n")
    elif indent and (flow := _flow(lead, value)) and len(f"{indent}{lead} {flow}") <= _WIDTH:
        yield f"{indent}{lead} {flow}"
    else:
        items = (
            [(f"{_scalar(k)}:", v) for k, v in value.items()] if isinstance(value, dict) else [("-", v) for v in value]
        )
        lines = [line for own_lead, item in items for line in _lines(own_lead, item, inner)]
        if lead == "-":
            yield f"{indent}- {lines.pop(0).removeprefix(inner)}"
        else:
            yield indent + lead
        yield from lines


def _flow(lead: str, value: dict[str, Any] | list[Any]) -> str:
    """Write a backend, a split or a list of single values on one line. Empty for anything else."""
    if any(isinstance(item, dict | list) for item in (value.values() if isinstance(value, dict) else value)):
        return ""
    if isinstance(value, list):
        return f"[{', '.join(map(_scalar, value))}]"
    if "port" in value or lead == "split:" or value.keys() == {"id"}:
        return "{" + ", ".join(f"{_scalar(name)}: {_scalar(item)}" for name, item in value.items()) + "}"
    return ""


def _scalar(value: Any) -> str:
    if not isinstance(value, str):
        return json.dumps(value)
    if _PLAIN.fullmatch(value) and value.lower() not in _NOT_TEXT:
        return value
    return "'" + value.replace("'", "''") + "'" if value.isprintable() else "".join(_pieces(value))


def _pieces(text: str) -> list[str]:
    """Put the text in double quotes, and cut it where a line may end."""
    pieces = ['"']
    for char in text:
        if len(pieces[-1]) >= _WIDTH - 40:
            # YAML would take a space at the start of a line for indentation.
            pieces.append("\\" if char == " " else "")
        if char in '"\\':
            pieces[-1] += f"\\{char}"
        else:
            pieces[-1] += char if char.isprintable() else char.encode("unicode_escape").decode()
    pieces[-1] += '"'
    return pieces
