# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Writes the roles' reports and rules files on the controller."""

from __future__ import annotations

import os
import shutil
import time

from ...module_utils._model.files import check_regular, write_atomically
from ...module_utils._model.problems import refusal


def replace_file(path: str, text: str, keep_earlier: bool = False) -> None:
    """Write a file, or refuse the step. With 'keep_earlier', the file that was there stays beside it."""
    try:
        check_regular(path)
        if keep_earlier and os.path.exists(path):
            # The name that Ansible's own modules give a backup.
            shutil.copy2(path, f"{path}.{os.getpid()}.{time.strftime('%Y-%m-%d@%H:%M:%S')}~")
        write_atomically(path, text)
    except OSError as error:
        raise refusal("", f"{path} cannot be written: {error.strerror}. Give another path.") from None
