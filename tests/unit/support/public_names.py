# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Every name that a playbook may use.

Run as a module, with roles/sandbox/files on PYTHONPATH, it prints them for a release's folder in tests/unit/stored.
"""

from __future__ import annotations

import functools
import json
import re
import subprocess
import sys
from pathlib import Path

import yaml
from l7lb_sandbox.options import DEFAULTS, READINGS

from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, ansible_environment

# What an inventory plugin inherits from ansible-core differs between its versions.
_INHERITED = ("cache", "compose", "groups", "keyed_groups", "leading_separator", "strict", "use_extra_vars")


def _documented(kind, names):
    command = [Path(sys.executable).with_name("ansible-doc"), "--json", "-t", kind]
    command += [f"l7lb.cloud.{name}" for name in names]
    done = subprocess.run(command, env=ansible_environment(), stdin=subprocess.DEVNULL, capture_output=True, check=True)
    return json.loads(done.stdout).items()


def _names(entries, prefix=""):
    for name, entry in (entries or {}).items():
        yield from (prefix + spelling for spelling in (name, *entry.get("aliases", ())))
        yield from (f"{prefix}{name}={choice}" for choice in entry.get("choices", ()))
        if entry.get("default") is not None:
            yield f"{prefix}{name} is by default {json.dumps(entry['default'])}"
        yield from _names(entry.get("suboptions") or entry.get("options") or entry.get("contains"), f"{prefix}{name}.")


def _change_keys(results):
    """The keys of a change, which the reference names in sentences."""
    description = str(results.get("changes", {}).get("description"))
    return {f"result.changes.{key}" for key in re.findall(r"C\((\w+)\)", description)}


def _sandbox_names():
    command = [sys.executable, "-B", ROOT / "roles/sandbox/files/sandbox.py", "--help"]
    usage = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True).stdout
    options = {name: {"default": default, "choices": READINGS.get(name, ())} for name, default in DEFAULTS.items()}
    return [*set(re.findall(r"--[a-z][a-z-]*", usage)), *_names(options, "--option ")]


def _plugins(folder):
    return [path.stem for path in ROOT.glob(f"plugins/{folder}/[a-z]*.py")]


@functools.cache
def public_names():
    found = {"playbooks": [path.stem for path in ROOT.glob("playbooks/*.yml")]}
    for kind, folder in (("module", "modules"), ("filter", "filter"), ("lookup", "lookup")):
        for name, docs in _documented(kind, _plugins(folder)):
            found[name] = [
                *_names(docs["doc"]["options"]),
                *_names(docs["return"], "result."),
                *_change_keys(docs["return"]),
            ]
    for name, docs in _documented("inventory", _plugins("inventory")):
        found[name] = [one for one in _names(docs["doc"]["options"]) if not one.startswith(_INHERITED)]
    found["sandbox.py"] = _sandbox_names()
    for name, docs in _documented("role", [path.name for path in ROOT.glob("roles/*")]):
        found[name] = list(_names(docs["entry_points"]["main"]["options"]))
    for group, members in yaml.safe_load((ROOT / "meta/runtime.yml").read_text())["action_groups"].items():
        found[f"group/{group}"] = [member for member in members if isinstance(member, str)]
    return {owner: sorted(names) for owner, names in sorted(found.items())}


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_names().items()) + "\n}")
