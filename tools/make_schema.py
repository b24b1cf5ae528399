# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes the JSON Schema of rules files, from the settings' declarations and the modules' documentation.

It describes the canonical spelling of values, which editors should offer. The modules also read others, such as "yes".
"""

from __future__ import annotations

import importlib
import json
import re
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path
from typing import Any

import yaml

from ansible_collections.l7lb.cloud.plugins.module_utils._config import values
from ansible_collections.l7lb.cloud.plugins.module_utils._config.certificate_entries import CLIENT_CA, OrFalse, Pem
from ansible_collections.l7lb.cloud.plugins.module_utils._config.environments import VARIABLE_NAME
from ansible_collections.l7lb.cloud.plugins.module_utils._config.listeners import listener_settings
from ansible_collections.l7lb.cloud.plugins.module_utils._config.pools import Shares
from ansible_collections.l7lb.cloud.plugins.module_utils._config.rules import (
    EXPECT,
    HOST_SETTINGS,
    PORT,
    RedirectOption,
    Validator,
)
from ansible_collections.l7lb.cloud.plugins.module_utils._config.site import FILE_RECORD, FORMAT_VERSION
from ansible_collections.l7lb.cloud.plugins.module_utils._model.dialect import Dialect
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import Findings
from ansible_collections.l7lb.cloud.plugins.module_utils._model.settings import Kind, Setting
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.settings import INSERT_HEADERS
from ansible_collections.l7lb.cloud.plugins.plugin_utils._registry import DIALECTS

SCHEMA_FILE = Path(__file__).parents[1] / "schemas" / "rules.schema.json"
PLUGINS = "ansible_collections.l7lb.cloud.plugins"
# Stands for the provider of a file that names none.
ANY = "any"

Schema = dict[str, Any]
# The documentation of options, by their names.
Docs = dict[str, Any]

TEXT: Schema = {"type": ["string", "integer"], "minLength": 1}
ONE_CERTIFICATE: Schema = {"oneOf": [{"required": [name]} for name in ("cert_file", "cert", "id")]}
ONE_EXPECTATION: Schema = {
    "oneOf": [{"required": [name]} for name in ("request", "prefix")],
    "if": {"required": ["unserved"], "properties": {"unserved": {"const": True}}},
    "then": {"not": {"anyOf": [{"required": [name]} for name in ("domain", "url")]}},
    "else": {"anyOf": [{"required": [name]} for name in ("domain", "url")]},
}
AREA: Schema = {
    "type": ["string", "object"],
    "minLength": 1,
    "properties": {
        "domain": TEXT,
        "under": {"description": "A path, and all below it.", "type": "string", "pattern": "^/"},
        "url": {"description": "The url of one rule.", **TEXT},
    },
    "additionalProperties": False,
    "minProperties": 1,
    "not": {"type": "object", "required": ["under", "url"]},
}
# Ansible documents no keys of an option that may also be false.
REDIRECT_DOCS: Docs = {
    "listener": {"description": "The port of the target's listener."},
    "domain": {"description": "The target's domain. By default the rule's own."},
    "url": {"description": "The target's url. By default the rule's own."},
    "code": {"description": "The status of the answer. By default 301."},
    "keep_path": {"description": "Whether the request's path is carried along. By default true."},
}
CLIENT_CA_DOCS = {
    "cert_file": {"description": "The file that holds the CA, in PEM."},
    "cert": {"description": "The CA, in PEM."},
    "id": {"description": "The id of a CA that the service has."},
}


def documented_options(dialect: Dialect, kind: str = "forward_rule") -> Docs:
    """The options of one of a provider's modules, with those of its fragments."""
    module = yaml.safe_load(importlib.import_module(f"{PLUGINS}.modules.{dialect.name}_{kind}").DOCUMENTATION)
    options: Docs = {}
    for reference in module["extends_documentation_fragment"]:
        name, _dot, part = reference.removeprefix("l7lb.cloud.").partition(".")
        fragment = importlib.import_module(f"{PLUGINS}.doc_fragments.{name}").ModuleDocFragment
        options = merged(
            options, yaml.safe_load(getattr(fragment, part.upper() or "DOCUMENTATION")).get("options") or {}
        )
    return merged(options, module["options"])


def merged(options: Docs, more: Docs) -> Docs:
    """As in Ansible, two fragments can each document a part of one option."""
    return options | {name: options.get(name, {}) | option for name, option in more.items()}


def description(option: Docs) -> str:
    """Without Ansible's markup."""
    lines = option["description"]
    text = lines if isinstance(lines, str) else " ".join(lines)
    return re.sub(r"\b(?:RV|[OVCM])\(([^)]*)\)", r"`\1`", text)


def kind_schema(kind: Kind, docs: Docs) -> Schema:
    """'docs' has the keys of the mappings in such a value."""
    if isinstance(kind, values.Boolean):
        return {"type": "boolean"}
    if isinstance(kind, values.Integer):
        spans = [{"minimum": low, "maximum": high} for low, high in kind.spans]
        # People quote numbers. A schema cannot hold those to a range.
        return {"type": ["integer", "string"], "pattern": "^-?[0-9]+$", **any_of(spans)}
    if isinstance(kind, values.Choice):
        return {"enum": kind.choices}
    if isinstance(kind, Pem):
        return {"type": "string", "minLength": 1}
    if isinstance(kind, values.Text):
        return TEXT | ({"minLength": 0} if kind.accepts("") else {})
    if isinstance(kind, values.ListOf):
        return {"type": "array", "items": kind_schema(kind.item, docs), "minItems": 0 if kind.accepts([]) else 1}
    if isinstance(kind, values.Record):
        return record_schema(kind, docs)
    if isinstance(kind, RedirectOption):
        return any_of([{"const": False}, record_schema(kind.record, REDIRECT_DOCS)])
    if isinstance(kind, OrFalse):
        return any_of([{"const": False}, record_schema(kind.record, CLIENT_CA_DOCS) | ONE_CERTIFICATE])
    if isinstance(kind, Shares):
        share = {"type": ["number", "string"], "minimum": 0, "maximum": 100, "pattern": r"^[0-9]{1,3}(\.[0-9]+)? *%?$"}
        return {"type": "object", "additionalProperties": share, "minProperties": 1}
    raise TypeError(f"{type(kind).__name__} has no schema. Add it to kind_schema in {__file__}.")


def record_schema(record: values.Record, docs: Docs) -> Schema:
    properties = {}
    for form in (form for setting in record.settings for form in (setting, *setting.notations)):
        properties[form.name] = setting_schema(form, docs)
        for alias in form.aliases:
            # Editors that know doNotSuggest accept an alias, and offer only the name.
            properties[alias] = properties[form.name] | {"description": f"`{form.name}`.", "doNotSuggest": True}
    schema: Schema = {"type": "object", "properties": properties, "additionalProperties": False}
    if required := [setting.name for setting in record.settings if setting.required]:
        needs = {"required": required}
        schema |= any_of([needs, {"maxProperties": 0}]) if record.accepts({}) else needs
    if all(setting in record.settings for setting in HOST_SETTINGS):
        schema["oneOf"] = [{"required": [setting.name]} for setting in HOST_SETTINGS]
    return schema


def setting_schema(setting: Setting, docs: Docs) -> Schema:
    option = docs[setting.name]
    schema: Schema = {"description": description(option), **kind_schema(setting.kind, option.get("suboptions", {}))}
    if setting is INSERT_HEADERS:
        # A name, and exactly one source.
        schema["items"] |= {"minProperties": 2, "maxProperties": 2}
    if setting is EXPECT:
        schema["items"] |= ONE_EXPECTATION
    return schema


def any_of(schemas: Iterable[Schema]) -> Schema:
    distinct = list({json.dumps(schema): schema for schema in schemas}.values())
    return distinct[0] if len(distinct) == 1 else {"anyOf": distinct}


def reference(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def listener_schema(dialect: Dialect) -> Schema:
    """The keys of the mapping that declares a listener."""
    docs = documented_options(dialect, "listener")
    properties: dict[str, Schema] = {}
    for setting in listener_settings(dialect):
        about = {"description": description(docs[setting.name])}
        if setting.name == "client_ca":
            authority = record_schema(CLIENT_CA, docs["certificates"]["suboptions"]) | ONE_CERTIFICATE
            properties[setting.name] = about | any_of([{"const": False}, *[authority] * dialect.has_mutual_tls])
        elif setting.name == "redirect_port":
            properties[setting.name] = about | any_of([{"const": False}, kind_schema(PORT, {})])
        else:
            properties[setting.name] = setting_schema(setting, docs)
    properties["certificates"]["minItems"] = 1
    properties["certificates"]["items"] |= ONE_CERTIFICATE
    return properties


def definitions(name: str, dialects: list[Dialect]) -> dict[str, Schema]:
    """The parts of a file that depend on its provider. Given several, each setting may be as any of them has it."""
    validators = [Validator(dialect, Findings()) for dialect in dialects]
    records = [record_schema(one.rule_record, documented_options(one.dialect))["properties"] for one in validators]
    keys = dict.fromkeys(key for record in records for key in record)
    settings = {key: any_of(record[key] for record in records if key in record) for key in keys}

    def mapping(allowed: Iterable[str]) -> Schema:
        rivals = [{"required": list(pair)} for pair in combinations(("backends", "pool", "split"), 2)]
        return {
            "type": "object",
            "properties": {key: reference(f"{name}.{key}") for key in allowed},
            "additionalProperties": False,
            "not": any_of([*rivals, {"required": ["domain", "domains"]}]),
        }

    needs_both = all(dialect.needs_both_parts for dialect in dialects)
    naming = [["domain", "url"], ["domains", "url"]] if needs_both else [["domain"], ["domains"], ["url"]]
    rule = mapping(keys) | any_of({"required": parts} for parts in naming)
    listeners = list(map(listener_schema, dialects))
    of_listener = {key: any_of(one[key] for one in listeners if key in one) for own in listeners for key in own}
    sections = {
        "listener": {"properties": of_listener, "required": ["port"], "additionalProperties": False},
        "rules": {"items": reference(f"{name}-rule")},
        "defaults": mapping(key for key in keys if any(one.defaults_record.knows(key) for one in validators)),
        "pools": {"additionalProperties": reference(f"{name}.backends")},
    }
    own = {f"{name}-file": {"properties": sections}, f"{name}-rule": rule}
    return own | {f"{name}.{key}": schema for key, schema in settings.items()}


def file_properties() -> dict[str, Schema]:
    """The keys of a file, as far as they are the same for every provider."""
    docs = documented_options(next(iter(DIALECTS.values())))
    areas = {"type": "array", "items": AREA}
    known: dict[str, Schema] = {
        "rules": {"description": "The rules.", "type": "array"},
        "defaults": {"description": "Settings for each rule of this file that lacks its own.", "type": "object"},
        "expect": setting_schema(EXPECT, docs),
        "pools": {"description": "Named lists of backends, shared by all files of a run.", "type": "object"},
        "owns": {"description": "What purge and drift cover. No rule may be outside it.", **areas, "minItems": 1},
        "ignore": {"description": "What no purge or drift touches.", **areas},
        "version": {"description": "The file's format.", "type": "integer", "minimum": 1, "maximum": FORMAT_VERSION},
        "origin": {"description": "Where a backup was taken. A folder's backups are not read."},
        "$schema": {"description": "The path of this schema, for editors.", "type": "string"},
        "provider": {"description": "The service that the file is for.", "enum": list(DIALECTS)},
        "load_balancer": {"description": "The id or name of the file's load balancer.", **TEXT},
        "region": {"description": "The region of the file's load balancer. It beats the connection's.", **TEXT},
        "store": {"description": "Keep the store in git, at this repository's remote `origin`.", "enum": ["origin"]},
        "listener": {
            "description": "The id, port or name of the file's listener, or a mapping that declares it.",
            **TEXT,
            "type": [*TEXT["type"], "object"],
        },
    }
    return {setting.name: known[setting.name] for setting in FILE_RECORD.settings}


def with_variables(schema: Any) -> Any:
    """Let every value that plain text would not fit be a text with a variable."""
    if isinstance(schema, list):
        return list(map(with_variables, schema))
    if not isinstance(schema, dict):
        return schema

    def or_variable(value: Any) -> Any:
        if not isinstance(value, dict) or "$ref" in value:
            return value
        about = {key: value[key] for key in ("description", "doNotSuggest") if key in value}
        rest = with_variables({key: part for key, part in value.items() if key not in about})
        takes_text = "string" in rest.get("type", ()) and "pattern" not in rest
        return about | (rest if takes_text or not rest else {"anyOf": [rest, reference("variable")]})

    changed = {"anyOf": with_variables(schema["anyOf"])} if "anyOf" in schema else {}
    changed |= {key: or_variable(schema[key]) for key in ("items", "additionalProperties") if key in schema}
    for key in schema.keys() & {"properties", "definitions"}:
        changed[key] = {name: or_variable(value) for name, value in schema[key].items()}
    return schema | changed


def rules_file_schema() -> Schema:
    parts = definitions(ANY, list(DIALECTS.values()))
    by_provider = [{"if": {"not": {"required": ["provider"]}}, "then": reference(f"{ANY}-file")}]
    for name, dialect in DIALECTS.items():
        parts |= definitions(name, [dialect])
        is_named = {"required": ["provider"], "properties": {"provider": {"const": name}}}
        by_provider.append({"if": is_named, "then": reference(f"{name}-file")})
    # A provider that is a variable may be any.
    varies = {"required": ["provider"], "properties": {"provider": reference("variable")}}
    by_provider.append({"if": varies, "then": reference(f"{ANY}-file")})
    schema = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$comment": "Generated by `make schema`. Do not edit.",
        "title": "l7lb.cloud rules file",
        "type": ["object", "array"],
        "items": reference(f"{ANY}-rule"),
        "properties": file_properties(),
        "patternProperties": {"^x-": {"description": "Your own, as a home for anchors."}},
        "additionalProperties": False,
        "anyOf": [
            *({"required": [name]} for name in ("rules", "pools", "ignore")),
            {"required": ["listener"], "properties": {"listener": {"type": "object"}}},
        ],
        "allOf": by_provider,
        "definitions": parts,
    }
    varied: Schema = with_variables(schema)
    varied["definitions"]["variable"] = {"type": "string", "pattern": rf"\$\{{{VARIABLE_NAME}\}}"}
    return varied


def schema_text() -> str:
    return json.dumps(rules_file_schema(), indent=1) + "\n"


if __name__ == "__main__":
    SCHEMA_FILE.write_text(schema_text(), encoding="utf-8")
