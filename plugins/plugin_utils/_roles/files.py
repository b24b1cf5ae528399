# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes the roles' reports and rules files on the controller."""

from __future__ import annotations

import os
import shutil
import stat
import tempfile
import time
from contextlib import suppress

from ...module_utils._model.problems import refusal


def text_in(path: str) -> str | None:
    if not os.path.isfile(path):
        return None
    try:
        with open(path, encoding="utf-8", errors="replace", newline="") as file:
            return file.read()
    except OSError as error:
        raise refusal("", f"{path} cannot be read: {error.strerror}. Give another path.") from None


def replace_file(path: str, text: str, keep_earlier: bool = False) -> None:
    """All at once, so that a killed run leaves no half of a file."""
    path = os.path.realpath(path)
    if os.path.exists(path) and not os.path.isfile(path):
        raise refusal("", f"{path} is not a regular file. Give another path.")
    draft = ""
    try:
        if keep_earlier and os.path.exists(path):
            # The name that Ansible's own modules give a backup.
            shutil.copy2(path, f"{path}.{os.getpid()}.{time.strftime('%Y-%m-%d@%H:%M:%S')}~")
        descriptor, draft = tempfile.mkstemp(dir=os.path.dirname(path), prefix=".")
        with open(descriptor, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(text)
        # A file that holds a private key must not become readable to others.
        os.chmod(draft, stat.S_IMODE(os.stat(path).st_mode) if os.path.exists(path) else 0o644)
        os.replace(draft, path)
    except OSError as error:
        with suppress(OSError):
            os.unlink(draft)
        raise refusal("", f"{path} cannot be written: {error.strerror}. Give another path.") from None
