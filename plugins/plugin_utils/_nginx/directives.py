# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads nginx's files as one tree of directives, with every include in its place.

crossplane only checks arguments: its way of splitting text differs from nginx's, and can lose a location.
"""

from __future__ import annotations

import os

from ansible.module_utils.basic import missing_required_lib

from ...module_utils._model.problems import RefusalError, refusal, shown
from .sources import Dump, Folder, split_dump, text_of
from .syntax import MAX_DEPTH, MAX_DIRECTIVES, TOO_LARGE, Directive, parse

try:
    from crossplane.analyzer import analyze  # type: ignore[import-untyped]
    from crossplane.errors import NgxParserBaseException  # type: ignore[import-untyped]
except ImportError:
    HAS_CROSSPLANE = False
else:
    HAS_CROSSPLANE = True

__all__ = ["MISSING_INCLUDE", "Directive", "default_prefix", "read_configuration"]

# What an include is called once its file is not found. It may hold any guard, so it must pass for no known directive.
MISSING_INCLUDE = "include of a missing file"
_MAX_INCLUDES = 50_000
# Files that come with nginx or certbot, and neither route nor guard.
_STOCK_FILES = {
    *("mime.types", "fastcgi_params", "fastcgi.conf", "uwsgi_params", "scgi_params", "proxy_params"),
    *("koi-utf", "koi-win", "win-utf", "options-ssl-nginx.conf", "snakeoil.conf"),
}
# Only what the import reads is checked, since crossplane's tables are older than some users' nginx.
_CHECKED = {
    *("http", "server", "upstream", "location", "listen", "server_name", "proxy_pass"),
    *("return", "rewrite", "if", "try_files", "internal", "allow", "deny"),
    *("auth_basic", "auth_request", "limit_except", "root", "alias", "error_page"),
    *("ssl_certificate", "ssl_certificate_key"),
}


def read_configuration(path: str, prefix: str, root: str | None = None) -> Directive:
    """Read and check the main context. One site's file is given the http block that would include it.

    'root' is the folder that stands for / in absolute paths. A glob that matches nothing in a folder that is there
    stays in the tree as an include, to be reported. In a server, what is not there stays as MISSING_INCLUDE.
    """
    if not HAS_CROSSPLANE:
        raise refusal("", missing_required_lib("crossplane", reason="to read nginx's files"))
    if root and not os.path.isdir(root):
        raise refusal("root", f"{root} is not a folder. Give the one that stands for / in nginx's paths.")
    main = Directive("", [], path, 1, True, _read_files(path, Folder(prefix, root)))
    if not main.first("http", "events", "stream", "mail"):
        main.block = [Directive("http", [], path, 1, True, main.block)]
    if others := main.all("http")[1:]:
        raise others[0].fault("is a second http block, which nginx refuses. Keep one.")
    _check(main, ())
    _refuse_missing(main)
    return main


def default_prefix(path: str) -> str:
    """Find where relative includes start: the file's folder, or the one above if only that has an nginx.conf."""
    folder = os.path.dirname(path)
    candidates = (folder, os.path.dirname(folder))
    return next((one for one in candidates if os.path.isfile(os.path.join(one, "nginx.conf"))), folder)


def _why_unreadable(path: str) -> str:
    if not os.path.isfile(path):
        return "is not a regular file" if os.path.exists(path) else "does not exist"
    return "" if os.access(path, os.R_OK) else "may not be read"


def _read_files(path: str, folder: Folder) -> list[Directive]:
    file = folder.main_file(path)
    if file is None:
        raise refusal("", f"{path} is a link that leads out of its folder. Give the file itself, or the root option.")
    if why := _why_unreadable(file):
        raise refusal("", f"{file} {why}. Give nginx.conf, one site's file, or the output of nginx -T.")
    text = text_of(file)
    texts = split_dump(text)
    if len(texts) < 2:
        # One heading alone may be a comment, in a file whose includes are beside it.
        return _Includes(folder).expand(parse(next(iter(texts.values()), text), file), (file,), 0)
    dump = Dump(texts)
    block = _Includes(dump).expand(parse(dump.text(dump.main), dump.main), (dump.main,), 0)
    if dump.unread:
        unread = shown(next(iter(dump.unread)))
        raise refusal("", f"{path} has a heading for {unread}, which nothing includes. If it is a comment, remove it.")
    return block


class _Includes:
    """Puts included files in their places. Each is looked up and parsed once."""

    def __init__(self, source: Folder | Dump) -> None:
        self._source = source
        self._found: dict[str, list[str] | None] = {}
        self._parsed: dict[str, list[Directive]] = {}
        self._directives = self._includes = 0

    def expand(self, block: list[Directive], including: tuple[str, ...], depth: int) -> list[Directive]:
        expanded = []
        for one in block:
            self._directives += 1
            if depth > MAX_DEPTH or self._directives > MAX_DIRECTIVES:
                raise one.fault(TOO_LARGE)
            if one.name == "include":
                expanded += self._included(one, including, depth + 1)
            else:
                inner = self.expand(one.block, including, depth + 1)
                expanded.append(Directive(one.name, list(one.args), one.file, one.line, one.has_block, inner))
        return expanded

    def _included(self, include: Directive, including: tuple[str, ...], depth: int) -> list[Directive]:
        if len(include.args) != 1 or include.has_block or "\0" in include.args[0]:
            raise include.fault('include takes one path, and then ";".')
        [name] = include.args
        if name not in self._found:
            self._found[name] = self._source.find(name)
        files = self._found[name]
        if files is None:
            is_stock = os.path.basename(name) in _STOCK_FILES
            return [] if is_stock else [Directive(MISSING_INCLUDE, [name], include.file, include.line)]
        if not files and isinstance(self._source, Folder):
            return [Directive("include", [name], include.file, include.line)]
        block = []
        for file in files:
            self._includes += 1
            if self._includes > _MAX_INCLUDES:
                raise include.fault(
                    f"has more than {_MAX_INCLUDES:,} includes in all. Import one site's file at a time."
                )
            if file in including:
                raise include.fault(f"includes {file}, which is being read already. Break the loop.")
            if file not in self._parsed:
                if isinstance(self._source, Folder) and (why := _why_unreadable(file)):
                    raise include.fault(f"includes {file}, which {why}. Correct that, or give the output of nginx -T.")
                self._parsed[file] = parse(self._source.text(file), file)
            block += self.expand(self._parsed[file], (*including, file), depth)
        return block


def _refuse_missing(main: Directive) -> None:
    """Refuse a missing file that may hold servers, their names or ports, or backends: closing cannot make up for it."""
    http = main.first("http") or main
    unplaced = [one for one in http.all("server") if not (one.first("listen") and one.first("server_name"))]
    for block in (http, *http.all("upstream"), *unplaced):
        if include := block.first(MISSING_INCLUDE):
            raise _missing(include)


def _missing(include: Directive) -> RefusalError:
    return include.fault(
        f"includes {include.args[0]}, which does not exist among the files given. Import the output of nginx -T, or "
        "copy it here (for a glob, its folder, even if empty). The option root names the folder that stands for /, "
        "and prefix the one in which relative paths start."
    )


def _check(parent: Directive, context: tuple[str, ...]) -> None:
    for one in parent.block:
        if one.name not in _CHECKED:
            continue
        statement = {"directive": one.name, "line": one.line, "args": one.args}
        try:
            analyze(one.file, statement, "{" if one.has_block else ";", context)
        except NgxParserBaseException as error:
            raise one.fault(f"{error.strerror}. Correct it, as nginx -t would demand.") from None
        _check(one, ("http", "location") if one.name == "location" else (*context, one.name))
