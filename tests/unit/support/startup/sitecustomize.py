# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Makes the Ansible commands that tests start cheaper. Python runs this file first if its folder is on PYTHONPATH.

Ansible compiles a collection anew in each command, and a module's payload in each task. It also parses its own large
routing file each time. The folder that L7LB_TEST_CACHE names keeps these results, by their input.
`make installs` and the integration targets that are roles run Ansible without this file.
"""

from __future__ import annotations

import atexit
import gc
import hashlib
import marshal
import os
import sys
import zipimport
from importlib.machinery import PathFinder

CACHE = os.environ.get("L7LB_TEST_CACHE")
COLLECTION_LOADER = "ansible.utils.collection_loader._collection_finder"


def cached_on_disk(function):
    """Wrap a pure function, so that all processes share its results."""

    def cached(*arguments, **options):
        call = ascii((sys.version, function.__name__, arguments, options)).encode()
        path = os.path.join(CACHE, hashlib.sha256(call).hexdigest())
        if os.path.exists(path):
            with open(path, "rb") as file:
                return marshal.loads(file.read())
        result = function(*arguments, **options)
        draft = f"{path}.{os.getpid()}"
        with open(draft, "wb") as file:
            marshal.dump(result, file)
        os.replace(draft, path)
        return result

    return cached


def compile_zipped(path, source):
    """Compile a file of a module's payload, under a name without the payload's folder, which is new in each task."""
    return cached_on_disk(compile)(source, path.rpartition(".zip/")[2], "exec", dont_inherit=True)


class LoaderPatcher:
    """Gives Ansible's collection loader the cached functions, as soon as that loader is imported."""

    def find_spec(self, name, path, _target=None):
        if name != COLLECTION_LOADER:
            return None
        spec = PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module

        def execute_and_patch(module):
            execute(module)
            module.compile = cached_on_disk(compile)
            module._meta_yml_to_dict = cached_on_disk(module._meta_yml_to_dict)

        spec.loader.exec_module = execute_and_patch
        return spec


if CACHE:
    sys.meta_path.insert(0, LoaderPatcher())
    zipimport._compile_source = compile_zipped
    # These processes are short, and most of what they allocate is imported code, which is never garbage.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
