# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the files that nginx's paths mean: in a folder, which may be a copy, or in the output of nginx -T."""

from __future__ import annotations

import os
import re
from fnmatch import fnmatchcase

from ...module_utils._model.files import read_text
from .syntax import fault_at

_MAX_BYTES = 20_000_000
_MAX_LINKS = 40
# Where packages put nginx.conf. Of two that end alike, the longer comes first.
_USUAL_FOLDERS = (
    *("/usr/local/etc/nginx", "/opt/homebrew/etc/nginx", "/etc/nginx"),
    *("/usr/local/nginx/conf", "/usr/local/openresty/nginx/conf", "/www/server/nginx/conf"),
)
_HEADING = re.compile(r"^# configuration file (.+):\n", re.MULTILINE)
# What nginx -T writes to its error stream, which is often saved with the rest.
_REMARK = re.compile(r"^(?:nginx: |\d{4}/\d\d/\d\d [\d:]{8} \[).*", re.MULTILINE)


def is_glob(name: str) -> bool:
    return any(char in name for char in "*?[")


def text_of(path: str) -> str:
    """Read a file of the controller's, with plain line ends."""
    try:
        text = read_text(path, _MAX_BYTES, errors="replace")
    except OSError as error:
        raise fault_at(path, 1, f"cannot be read: {error.strerror}.") from None
    # Among other line ends, a lone carriage return ends no comment in nginx.
    return text.replace("\r\n" if "\n" in text else "\r", "\n")


class Folder:
    """A configuration on disk. No path or link leads out of the root, or out of the prefix if there is no root."""

    def __init__(self, prefix: str, root: str | None) -> None:
        prefix = os.path.abspath(prefix)
        root = os.path.abspath(root) if root else _evident_root(prefix)
        # Each of nginx's folders with the controller's that stands for it. The first that fits counts.
        self._mounts = {prefix: prefix}
        self._prefix = prefix
        if root is None:
            self._mounts |= dict.fromkeys(_USUAL_FOLDERS, prefix)
        elif (below := _below(prefix, root)) is not None:
            self._mounts["/"], self._prefix = root, "/" + below
        else:
            self._mounts, self._prefix = {"/(prefix)": prefix, "/": root}, "/(prefix)"

    def main_file(self, path: str) -> str | None:
        """Return the file that the user named, which may itself be a link within a copy."""
        for folder, here in self._mounts.items():
            if (below := _below(os.path.abspath(path), here)) is not None and os.path.islink(path):
                return self._locate(os.path.join(folder, below))
        return path

    def find(self, name: str) -> list[str] | None:
        """Return the files that an include names. None if one is missing, or the folder that a glob searches."""
        paths, searched = ["/"], False
        for part in os.path.join(self._prefix, name).split("/"):
            # The prefix's own name is no pattern.
            if not (is_glob(part) and part in name.split("/")):
                paths = [os.path.join(path, part) for path in paths]
                continue
            folders = {path: here for path in paths if (here := self._locate(path)) and os.path.isdir(here)}
            if not (folders or searched) or not all(os.access(here, os.R_OK | os.X_OK) for here in folders.values()):
                return None
            searched = True
            paths = [
                os.path.join(path, entry)
                for path, here in folders.items()
                for entry in os.listdir(here)
                if _matches(entry, part)
            ]
        found = [self._locate(path) for path in sorted(paths)]
        files = [one for one in found if one and os.path.exists(one)]
        # After a pattern, a plain name need not be in every folder. A link that leads nowhere is still missing.
        is_optional = searched and not is_glob(os.path.basename(name)) and None not in found
        return files if is_optional or len(files) == len(found) else None

    def text(self, file: str) -> str:
        return text_of(file)

    def _locate(self, path: str) -> str | None:
        """Follow a path's links as nginx's machine would, and return where that is on the controller."""
        current, parts, links = "/", path.split("/"), 0
        while parts:
            step = os.path.normpath(os.path.join(current, parts.pop(0)))
            here = self._mounted(step)
            if here and step not in self._mounts and os.path.islink(here):
                if (links := links + 1) > _MAX_LINKS:
                    return None
                target = os.readlink(here)
                current, parts = "/" if os.path.isabs(target) else current, target.split("/") + parts
            else:
                current = step
        return self._mounted(current)

    def _mounted(self, path: str) -> str | None:
        for folder, here in self._mounts.items():
            if (below := _below(path, folder)) is not None:
                return os.path.normpath(os.path.join(here, below))
        return None


class Dump:
    """The output of nginx -T, which holds every file that nginx read."""

    def __init__(self, texts: dict[str, str]) -> None:
        self._texts = texts
        self.main = next(iter(texts))
        self.unread = dict.fromkeys(texts)

    def find(self, name: str) -> list[str] | None:
        path = os.path.normpath(os.path.join(os.path.dirname(self.main), name))
        if not is_glob(name):
            return [path] if path in self._texts else None
        parts = path.split("/")
        alike = (file for file in self._texts if file.count("/") == path.count("/"))
        return sorted(file for file in alike if all(map(_matches, file.split("/"), parts)))

    def text(self, file: str) -> str:
        self.unread.pop(file, None)
        return self._texts[file]


def split_dump(text: str) -> dict[str, str]:
    """Return the text of each file in the output of nginx -T, the main one first. Other text has none."""
    before, *rest = _HEADING.split(text)
    if not rest or _REMARK.sub("", before).strip():
        return {}
    rest[-1] = _REMARK.sub("", rest[-1])
    texts: dict[str, str] = {}
    file = ""
    for name, body in zip(rest[::2], rest[1::2], strict=True):
        if os.path.normpath(name) not in texts:
            file = os.path.normpath(name)
            texts[file] = body
        elif texts[os.path.normpath(name)].strip() != body.strip():
            # The heading is a comment in a file that was once cut from such output.
            texts[file] += "\n" + body
    return texts


def _evident_root(prefix: str) -> str | None:
    """Return what stands before /etc/nginx or the like in the prefix. That is / for the controller's own nginx."""
    for folder in _USUAL_FOLDERS:
        head, found, _rest = f"{prefix}/".rpartition(f"{folder}/")
        if found:
            return head or "/"
    return None


def _below(path: str, folder: str) -> str | None:
    """Return a path relative to a folder, or None if it is outside."""
    start = folder.rstrip("/") + "/"
    return path[len(start) :] if f"{path}/".startswith(start) else None


def _matches(name: str, pattern: str) -> bool:
    is_hidden = name.startswith(".") and not pattern.startswith(".")
    return not is_hidden and fnmatchcase(name, pattern.replace("[^", "[!"))
