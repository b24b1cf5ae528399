# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs a module in a fork of Ansible's worker, which saves packing it, starting Python and importing Ansible again.

The module's own 'main' runs, from the same JSON to the same JSON. Its folder, environment and locks end with the fork.
"""

from __future__ import annotations

import gc
import io
import json
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from ansible.module_utils import basic
from ansible.module_utils.ansible_release import __version__ as core_version
from ansible.module_utils.common import json as ansible_json
from ansible.module_utils.common import warnings as ansible_warnings
from ansible.module_utils.parsing.convert_bool import BOOLEANS_FALSE

SWITCH = "L7LB_FAST_START"
# From ansible-core 2.19: how a module's JSON is written. The modules here declare no other.
PROFILE = "legacy"
HAS_PROFILES = "get_module_encoder" in vars(ansible_json)
# The fork leans on private parts of ansible-core, so a later release starts modules in its usual way.
_NEWEST_KNOWN_CORE = (2, 22)
# Variables that are read as a process starts, and so would come too late for a fork.
_READ_AT_START = ("PYTHON", "LD_", "LANG", "LC_", "TZ", "OPENSSL_")


def can_stand_in(interpreter: str, environment: Mapping[str, str]) -> bool:
    """Tell whether a fork would act like this Python, started with these variables added."""
    switch = environment.get(SWITCH, os.environ.get(SWITCH, ""))
    if tuple(map(int, core_version.split(".")[:2])) > _NEWEST_KNOWN_CORE:
        return False
    # On macOS, looking up the system's proxies crashes a fork.
    if sys.platform != "linux" or switch.strip().lower() in BOOLEANS_FALSE:
        return False
    for name, value in environment.items():
        if name.startswith(_READ_AT_START) and value != os.environ.get(name):
            return False
        if not name.isidentifier() or "\0" in value:  # the shell has the last word on these
            return False
    # Links to one program are different Pythons if they are in different virtual environments.
    in_same_folder = os.path.dirname(interpreter) == os.path.dirname(sys.executable)
    return in_same_folder and os.path.realpath(interpreter) == os.path.realpath(sys.executable)


def run_module_in_fork(
    main: Callable[[], None], arguments: Mapping[str, Any], folder: str, environment: Mapping[str, str]
) -> dict[str, Any]:
    """Run a module's 'main' on these arguments."""
    encoded = _encode(arguments)

    def start() -> None:
        vars(basic).update(_ANSIBLE_ARGS=encoded, _ANSIBLE_PROFILE=PROFILE)
        main()

    return run_in_fork(start, folder, environment)


def run_in_fork(main: Callable[[], None], folder: str, environment: Mapping[str, str]) -> dict[str, Any]:
    """Run a function as if it were a command, and return its 'rc', 'stdout' and 'stderr'."""
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        # Of threads: the worker's only pass on messages, and the module uses none of their locks.
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if not child:
        code = 1
        try:
            os.close(reading)
            code = _be_child(main, folder, environment, writing)
        finally:
            os._exit(code)  # never back into the worker's code
    os.close(writing)
    try:
        with open(reading, "rb") as pipe:
            printed = pipe.read()
    except BaseException:
        os.kill(child, signal.SIGKILL)  # it must not go on writing unseen
        raise
    finally:
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    stdout, _separator, stderr = printed.decode(errors="replace").partition("\0")
    return {"rc": code, "stdout": stdout, "stderr": stderr}


def _encode(arguments: Mapping[str, Any]) -> bytes:
    """Encode arguments as Ansible does, which also opens vaulted values."""
    names, content = vars(ansible_json), {"ANSIBLE_MODULE_ARGS": arguments}
    if HAS_PROFILES:
        encoder = names["get_module_encoder"](PROFILE, names["Direction"].CONTROLLER_TO_MODULE)
        return json.dumps(content, cls=encoder).encode()
    return json.dumps(content, cls=names["AnsibleJSONEncoder"], vault_to_text=True).encode()


def _be_child(main: Callable[[], None], folder: str, environment: Mapping[str, str], pipe: int) -> int:
    stdout, stderr = sys.stdout, sys.stderr = io.StringIO(), io.StringIO()
    code = 1
    try:
        _leave_controller()
        os.chdir(folder)
        os.environ.update(environment, PWD=os.getcwd())
        main()
        code = 0
    except SystemExit as end:
        code = 0 if end.code in (0, None) else 1
    except Exception:  # pylint: disable=broad-exception-caught
        traceback.print_exc()
    with open(pipe, "wb") as file:
        file.write(f"{stdout.getvalue()}\0{stderr.getvalue()}".encode(errors="replace"))
    return code


def _leave_controller() -> None:
    """Drop what a new process would not have."""
    # Collecting the worker's objects would copy all of its memory.
    gc.freeze()
    # Thousands of rules are many objects, and nearly all are kept to the end.
    gc.set_threshold(100_000)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1, 2):
        os.dup2(nowhere, stream)
    for name in ("_global_warnings", "_global_deprecations"):
        vars(ansible_warnings)[name].clear()
    # From 2.19, a controller prints warnings itself, which would keep them out of the result.
    if internal := sys.modules.get("ansible.module_utils._internal"):
        vars(internal)["is_controller"] = False
