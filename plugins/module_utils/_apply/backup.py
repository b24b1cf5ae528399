# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The listener as it was before the first write, as a rules file."""

from __future__ import annotations

import json
import os
from datetime import datetime, timezone

from .._input.declaration import FORMAT_VERSION
from .._input.files.document import check_readable_json
from .._input.files.tree import BadFileError
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, refusal
from .._planning.export import export
from .storage import write_new_file


def timestamp() -> str:
    return datetime.now(timezone.utc).isoformat(timespec="seconds")


def write_backup(path: str, dialect: Dialect, listener: Listener, findings: Findings) -> str:
    config, notes = export(dialect, listener, listener.rules.values())
    ref = listener.ref
    origin = {"provider": dialect.name, "load_balancer": ref.balancer.id, "listener": ref.id, "time": timestamp()}
    rules = ",\n".join(f"  {json.dumps(rule)}" for rule in config)
    text = f'{{"version": {FORMAT_VERSION},\n "origin": {json.dumps(origin)},\n "rules": [\n{rules}\n]}}\n'
    if os.path.isdir(path):
        raise refusal("backup_file", f"{path} is a folder. Give the name of a file.")
    try:
        check_readable_json(text)
        written = write_new_file(path, text)
    except BadFileError as bad:
        raise refusal("backup_file", f"could not be read again, since the backup {bad}") from None
    except OSError as error:
        raise refusal("backup_file", f"{path} cannot be written: {error.strerror}. Give another path.") from None
    for note in notes:
        findings.warn(TASK, "backup_file", note)
    return written
