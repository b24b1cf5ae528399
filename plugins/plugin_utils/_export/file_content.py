# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Builds a short rules file for tidy and export: its entries, pools and defaults, and its YAML text."""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, count
from typing import Any

from ...module_utils._config.site import ListenerSelector, RulesFile
from ...module_utils._model.rules import Address, DeclaredRule, Settings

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
        lines += yaml_lines(f"{_scalar(name)}:", value, "")
    return "".join(f"{line}\n" for line in lines)


def yaml_lines(lead: str, value: Any, indent: str) -> Iterator[str]:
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
        lines = [line for own_lead, item in items for line in yaml_lines(own_lead, item, inner)]
        if lead == "-":
            yield f"{indent}- {lines.pop(0).removeprefix(inner)}"
        else:
            yield indent + lead
        yield from lines


def _flow(lead: str, value: dict[str, Any] | list[Any]) -> str:
    """Write a backend, a split or a list of single values on one line. Empty for anything else."""
    if any(isinstance(item, dict | list) for item in (value.values() if isinstance(value, dict) else value)):
        return ""
    is_short = isinstance(value, list) or "port" in value or lead == "split:" or value.keys() == {"id"}
    return flow_text(value) if is_short else ""


def flow_text(value: Any, padding: str = "") -> str:
    """Write any value on one line, with the 'padding' inside its braces."""
    if isinstance(value, list):
        return f"[{', '.join(flow_text(item, padding) for item in value)}]"
    if not value or not isinstance(value, dict):
        return _scalar(value)
    pairs = ", ".join(f"{_scalar(name)}: {flow_text(item, padding)}" for name, item in value.items())
    return f"{{{padding}{pairs}{padding}}}"


def yaml_quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _scalar(value: Any) -> str:
    if not isinstance(value, str):
        return json.dumps(value)
    if _PLAIN.fullmatch(value) and value.lower() not in _NOT_TEXT:
        return value
    return yaml_quoted(value) if value.isprintable() else "".join(_pieces(value))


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


_KEY_NAMES = ("domain", "domains", "url")
# How an entry can answer. A closed rule takes none of these from the defaults.
ANSWERS = ("backends", "pool", "split", "redirect", "fixed_response")
_FIRST_SECTIONS = ("$schema", "version", *ListenerSelector._fields, "owns", "ignore")
_LAST_SECTIONS = ("pools", "defaults", "rules", "expect")


def with_numbers(value: Any) -> Any:
    """Turn digits back into numbers, so that they are written without quotes. A file's values are read as text."""
    if isinstance(value, dict):
        return {name: with_numbers(item) for name, item in value.items()}
    if isinstance(value, list):
        return [with_numbers(item) for item in value if item is not None]
    return int(value) if isinstance(value, str) and re.fullmatch("0|[1-9][0-9]{0,14}", value) else value


def in_file_order(sections: Settings) -> Settings:
    own = [name for name in sections if name not in (*_FIRST_SECTIONS, *_LAST_SECTIONS)]
    return {name: sections[name] for name in (*_FIRST_SECTIONS, *own, *_LAST_SECTIONS) if name in sections}


def backend_entries(backends: Mapping[Address, Settings]) -> list[Settings]:
    return [{address.option: address.host, "port": address.port, **options} for address, options in backends.items()]


def written_entry(file: RulesFile, rule: DeclaredRule) -> Settings:
    entry: Settings = file.sections["rules"][rule.place.path[-1]]
    return entry


def pool_option(file: RulesFile, entry: Any) -> Settings:
    """Return the 'pool' or 'split' of an entry, as it or the file's defaults have it. Empty if there is none."""
    for source in (entry, file.sections.get("defaults")):
        if not isinstance(source, dict):
            continue
        if source.get("pool") is not None:
            return {"pool": str(source["pool"]).strip()}
        if isinstance(source.get("split"), dict):
            return {"split": {str(name).strip(): with_numbers(share) for name, share in source["split"].items()}}
        if source.get("backends") is not None:
            break
    return {}


def pools_named(entry: Settings) -> list[str]:
    return [entry["pool"]] if "pool" in entry else list(entry.get("split", ()))


def pools_used(file: RulesFile) -> set[str]:
    return {name for entry in file.sections.get("rules", ()) for name in pools_named(pool_option(file, entry))}


def lift_pools(entries: Iterable[Settings], taken: Collection[str]) -> dict[str, list[Settings]]:
    """Replace each list of backends that several entries have by a pool, and return the new pools."""
    users: dict[frozenset[str], list[Settings]] = defaultdict(list)
    for entry in entries:
        if entry.get("backends"):
            users[frozenset(json.dumps(backend, sort_keys=True) for backend in entry["backends"])].append(entry)
    pools: dict[str, list[Settings]] = {}
    # The pool with the most rules has the first choice of a name.
    for same in sorted(users.values(), key=len, reverse=True):
        if len(same) > 1:
            name = next(name for name in _names_for(same) if name not in taken and name not in pools)
            for entry in same:
                pools.setdefault(name, entry.pop("backends"))
                entry["pool"] = name
    return pools


def _names_for(entries: list[Settings]) -> Iterator[str]:
    """Yield names for these rules' pool, best first: their path if they share one, or else their site."""
    sites = Counter(_first_word(entry.get("domain") or entry.get("domains", [""])[0]) for entry in entries)
    paths = {_first_word(entry.get("url", "")) for entry in entries}
    site = sites.most_common(1)[0][0] or "web"
    path = paths.pop() if len(paths) == 1 else ""
    names = [path, f"{site}-{path}"] if path else [site]
    with_port = f"{names[-1]}-{entries[0]['backends'][0]['port']}"
    return chain(names, [with_port], (f"{with_port}-{number}" for number in count(2)))


def _first_word(text: object) -> str:
    without_escapes = re.sub(r"\\.|\[[^]]*\]", " ", str(text).lower())
    return next((word[:30] for word in re.findall("[a-z][a-z0-9-]*", without_escapes) if word != "www"), "")


def defaults_and_rules(entries: list[Settings]) -> Settings:
    """Lift the values that most rules have. A setting that any rule leaves as it is cannot become a default."""
    present = [entry for entry in entries if "state" not in entry]
    not_closed = [entry for entry in present if "closed" not in entry]
    defaults = {}
    for name in (not_closed or present)[0] if present else ():
        heirs = not_closed if name in ANSWERS else present
        if name not in (*_KEY_NAMES, "closed") and heirs and all(name in entry for entry in heirs):
            [(text, times)] = Counter(json.dumps(entry[name]) for entry in heirs).most_common(1)
            if times > max(1, len(heirs) / 2):
                defaults[name] = json.loads(text)
    return {"defaults": defaults, "rules": [_without_defaults(entry, defaults) for entry in entries]}


def _without_defaults(entry: Settings, defaults: Settings) -> Settings:
    own = ANSWERS if "closed" in entry else ()
    return {name: value for name, value in entry.items() if name in own or defaults.get(name) != value}
