# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Lays out and writes the files that a run stores, and refuses a path that cannot be written."""

from __future__ import annotations

import json
from collections.abc import Iterable
from datetime import datetime, timezone

from .._config.documents import BadFileError, check_readable_json
from .._model.files import check_writable, write_new_file
from .._model.problems import RefusalError, refusal
from .._model.rules import Settings
from .._model.secret_values import HEADERS, secrets_in


def unwritable(option: str, path: str, error: OSError) -> RefusalError:
    """Make the refusal of an option whose file cannot be written."""
    return refusal(option, f"{path} cannot be written: {error.strerror}. Give another path.")


def require_writable(option: str, path: str) -> None:
    """Refuse an option whose file could not be written."""
    try:
        check_writable(path)
    except OSError as error:
        raise unwritable(option, path, error) from None


def rules_json(header: Settings, rules: Iterable[Settings]) -> str:
    """Format JSON with a line for each field of the header and for each rule, so that grep and diff work on it."""
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in header.items()]
    lines.append('"rules": [\n' + ",\n".join(f"  {json.dumps(rule)}" for rule in rules) + "\n]")
    return "{" + ",\n ".join(lines) + "}\n"


def timestamp() -> str:
    """Return the time now, in UTC, as stored files have it."""
    return datetime.now(timezone.utc).isoformat(timespec="seconds")


def store_new(option: str, path: str, text: str) -> str:
    """Write an option's JSON file under a free name, and return that. Refuses what could not be read again."""
    try:
        check_readable_json(text)
        return write_new_file(path, text, is_secret=HEADERS in text and any(secrets_in(json.loads(text))))
    except BadFileError as bad:
        raise refusal(option, f"could not be read again, since it {bad}") from None
    except OSError as error:
        raise unwritable(option, path, error) from None
