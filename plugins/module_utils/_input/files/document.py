# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads a YAML or JSON file as people save it, or says on which line it is ambiguous."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from ..._config.documents import BadFileError, DocumentTree, Event
from ..._model.files import FileTooLargeError, read_text
from ..._model.problems import Place, Problem, RefusalError, shown
from .json_events import check_json_size, json_events, parse_json
from .yaml_events import yaml_events

# The 'format' by which an undo file is told from a rules file.
UNDO_FORMAT = "l7lb.cloud undo"
MAX_BYTES = 32 * 1024 * 1024
_TOO_LARGE = f"is larger than {MAX_BYTES >> 20} MiB. Check the path, or split the file."


def read_document(path: str) -> tuple[Any, Place]:
    """Read a file, and return its content with the place from which messages about it start."""
    try:
        text = _read(path)
        value, events = _parse(text, path.lower().endswith(".json"))
    except BadFileError as bad:
        raise _refusal(path, bad) from None

    @cache
    def with_lines() -> DocumentTree:
        try:
            return DocumentTree(events(text), keep_lines=True)
        except BadFileError as bad:
            raise _refusal(path, bad) from None

    return value, Place((), path, lambda inner: with_lines().line_of(inner))


def check_readable_json(text: str) -> None:
    """Raise BadFileError if JSON text that is about to be saved is past the limits of reading it again."""
    if len(text.encode()) > MAX_BYTES:
        raise BadFileError(_TOO_LARGE)
    check_json_size(text)


def _refusal(path: str, bad: BadFileError) -> RefusalError:
    name = path if path.isprintable() else shown(path)
    return RefusalError(Problem(f"{name} line {bad.line}" if bad.line else name, "", str(bad)))


def _read(path: str) -> str:
    """Read a file's text with plain line ends, whichever editor saved it."""
    try:
        text = read_text(path, MAX_BYTES)
    except FileTooLargeError:
        raise BadFileError(_TOO_LARGE) from None
    except UnicodeDecodeError as error:
        line = error.object[: int(error.start)].decode(error.encoding, "replace").count("\n") + 1
        raise BadFileError("is in an encoding other than UTF-8 or UTF-16. Save it as UTF-8.", line) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        where = "" if os.path.isabs(path) else f" A relative path starts at {os.getcwd()}."
        raise BadFileError(f"cannot be read: {cause}. Give a file on the host where the task runs.{where}") from None
    if text.startswith("$ANSIBLE_VAULT"):
        raise BadFileError("is encrypted with Ansible Vault. Load it with include_vars and pass it as 'rules'.", 1)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def _parse(text: str, named_json: bool) -> tuple[Any, Callable[[str], Iterator[Event]]]:
    """Return the content, and the parser that can go over the text again for line numbers."""
    if "```" in text and (fence := re.search(r"^```", text, re.MULTILINE)):
        message = "has a Markdown code fence. Remove the lines that start with ```, and any text outside them."
        raise BadFileError(message, text.count("\n", 0, fence.start()) + 1)
    if text.lstrip().startswith(("[", "{", "//", "/*") if named_json else ("[", "{")):
        try:
            return parse_json(text), json_events
        except json.JSONDecodeError as error:
            if named_json:
                hint = "Check commas and quotes there; JSON has no comments, and a backslash is written twice."
                if error.msg == "Extra data":
                    hint = "A second document starts there; keep all rules in one list."
                raise BadFileError(f"is not valid JSON: {error.msg}. {hint}", error.lineno) from None
    return DocumentTree(yaml_events(text)).value, yaml_events
