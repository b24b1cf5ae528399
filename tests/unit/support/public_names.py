# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Every name that a playbook may use. Run as a module, it prints them for a release's folder in tests/unit/stored."""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path

import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, ansible_environment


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
        yield from _names(entry.get("suboptions") or entry.get("contains"), f"{prefix}{name}.")


def public_names():
    found = {"playbooks": [path.stem for path in ROOT.glob("playbooks/*.yml")]}
    for kind, folder in (("module", "modules"), ("filter", "filter"), ("lookup", "lookup")):
        for name, docs in _documented(kind, [path.stem for path in ROOT.glob(f"plugins/{folder}/[a-z]*.py")]):
            found[name] = [*_names(docs["doc"]["options"]), *_names(docs["return"], "result.")]
    for name, docs in _documented("role", [path.name for path in ROOT.glob("roles/*")]):
        found[name] = list(_names(docs["entry_points"]["main"]["options"]))
    for group, members in yaml.safe_load((ROOT / "meta/runtime.yml").read_text())["action_groups"].items():
        found[f"group/{group}"] = [member for member in members if isinstance(member, str)]
    return {owner: sorted(names) for owner, names in sorted(found.items())}


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_names().items()) + "\n}")
