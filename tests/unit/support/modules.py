# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs the real modules: in this process for speed, or through Ansible's own commands."""

from __future__ import annotations

import contextlib
import importlib
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

from ansible.module_utils import basic

import ansible_collections.l7lb.cloud.plugins.module_utils._model.rules as anchor

# Not resolved: the checkout may be reached through a link below ansible_collections.
ROOT = Path(anchor.__file__).parents[3]
# Settings that make Ansible's commands cheaper, and change nothing that they do.
STARTUP = ROOT / "tests/unit/support/startup"

try:
    from ansible.module_utils.testing import patch_module_args
except ImportError:  # before ansible-core 2.19

    def patch_module_args(args):
        return mock.patch.object(basic, "_ANSIBLE_ARGS", json.dumps({"ANSIBLE_MODULE_ARGS": args}).encode())


def run_module(name, args, check=False, diff=False, verbosity=0):
    module = importlib.import_module(f"ansible_collections.l7lb.cloud.plugins.modules.{name}")
    internal = {"_ansible_check_mode": check, "_ansible_diff": diff, "_ansible_no_log": True}
    internal["_ansible_verbosity"] = verbosity
    output = io.StringIO()
    with (
        patch_module_args(json.loads(json.dumps(args | internal, default=str))),
        contextlib.redirect_stdout(output),
        contextlib.suppress(SystemExit),
    ):
        module.main()
    result = json.loads(output.getvalue())
    # Ansible keeps its warnings for the life of the process; 'notes' has those of this run.
    # From 2.22 it also tells the controller which secrets to mask, and the controller drops that key.
    return {name: value for name, value in result.items() if name not in ("warnings", "_ansible_new_secrets")}


def ansible_environment(**more):
    # ansible-test's PYTHONPATH may lead to a copy of ansible that holds only module_utils.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("ANSIBLE_", "PYTHONPATH"))}
    return environment | {
        "ANSIBLE_COLLECTIONS_PATH": str(ROOT.parents[2]),
        "ANSIBLE_CONFIG": str(STARTUP / "ansible.cfg"),
        "ANSIBLE_PYTHON_INTERPRETER": sys.executable,
        "ANSIBLE_NOCOLOR": "1",
        "ANSIBLE_PIPELINING": "1",
        "LC_ALL": "C.UTF-8",
        "PYTHONPATH": str(STARTUP),
        **more,
    }


def run_ansible(program, *arguments, cwd=None, **environment):
    """The exit code, and all that was printed."""
    finished = subprocess.run(
        [str(Path(sys.executable).with_name(program)), *map(str, arguments)],
        env=ansible_environment(**environment),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
        check=False,
    )
    return finished.returncode, finished.stdout
