# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads nginx's files as one tree of directives, with every include in its place.

crossplane splits the text and checks arguments. Its own tree is not used: it has no line for a file that ends too early,
looks for includes only beside the first file, and does not see an include loop.
"""

from __future__ import annotations

import glob
import io
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ansible.module_utils.basic import missing_required_lib

from ...module_utils._model.files import read_text
from ...module_utils._model.problems import Problem, RefusalError, refusal, shown

try:
    from crossplane.analyzer import analyze  # type: ignore[import-untyped]
    from crossplane.errors import NgxParserBaseException  # type: ignore[import-untyped]
    from crossplane.lexer import _balance_braces, _lex_file_object  # type: ignore[import-untyped]
except ImportError:
    HAS_CROSSPLANE = False
else:
    HAS_CROSSPLANE = True

_MAX_DEPTH = 50
_MAX_DIRECTIVES = 500_000
_ESCAPES = {"t": "\t", "r": "\r", "n": "\n"}
# Only what the import reads is checked, since crossplane's tables are older than some users' nginx.
_CHECKED = {
    *("http", "server", "upstream", "location", "listen", "server_name", "proxy_pass"),
    *("return", "rewrite", "if", "try_files", "internal", "allow", "deny"),
    *("auth_basic", "auth_request", "limit_except", "root", "alias", "error_page"),
    *("ssl_certificate", "ssl_certificate_key"),
}

# The text, its line, and whether it was quoted.
_Token = tuple[str, int, bool]


@dataclass(eq=False)
class Directive:
    """One statement, and where it stands."""

    name: str
    args: list[str]
    file: str
    line: int
    has_block: bool = False
    block: list[Directive] = field(default_factory=list)

    @property
    def place(self) -> str:
        return f"{self.file}:{self.line}"

    def __str__(self) -> str:
        """Name it and its place. Its arguments are left out, since they may be secret."""
        return f"{self.name} ({self.place})"

    def view(self) -> dict[str, object]:
        """Return its place as a finding has it."""
        return {"file": self.file, "line": self.line}

    def all(self, *names: str) -> list[Directive]:
        return [one for one in self.block if one.name in names]

    def first(self, *names: str) -> Directive | None:
        return next(iter(self.all(*names)), None)

    def fault(self, message: str) -> RefusalError:
        return _fault(self.file, self.line, message)


def _fault(file: str, line: int, message: str) -> RefusalError:
    return RefusalError(Problem(f"{file} line {line}", "", message))


def read_configuration(path: str, prefix: str) -> Directive:
    """Read and check the main context. One site's file is given the http block that would include it."""
    if not HAS_CROSSPLANE:
        raise refusal("", missing_required_lib("crossplane", reason="to read nginx's files"))
    if why := _why_unreadable(path):
        raise refusal("", f"{path} {why}. Give nginx.conf, or one site's file.")
    main = Directive("", [], path, 1, True, _FileReader(prefix).read(path, (), 0))
    if not main.first("http", "events", "stream", "mail"):
        main.block = [Directive("http", [], path, 1, True, main.block)]
    if others := main.all("http")[1:]:
        raise others[0].fault("is a second http block, which nginx refuses. Keep one.")
    _check(main, ())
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


class _FileReader:
    """Reads a file and those that it includes."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._count = 0

    def read(self, path: str, including: tuple[str, ...], depth: int) -> list[Directive]:
        try:
            # These are the two steps of crossplane.lex, which opens the file itself and knows no byte order mark.
            lines = io.StringIO(read_text(path, errors="replace"), newline=None)
            tokens = [
                one for one in _balance_braces(_lex_file_object(lines), path) if one[2] or not one[0].startswith("#")
            ]
        except NgxParserBaseException as error:
            raise _fault(path, error.lineno or 1, f"{error.strerror}. Correct the syntax.") from None
        except OSError as error:
            raise _fault(path, 1, f"cannot be read: {error.strerror}.") from None
        return self._block(iter(tokens), path, (*including, os.path.realpath(path)), depth)

    def _block(self, tokens: Iterator[_Token], path: str, including: tuple[str, ...], depth: int) -> list[Directive]:
        block: list[Directive] = []
        for text, line, quoted in tokens:
            if text == "}" and not quoted:
                break
            directive = Directive(text, [], path, line)
            if text in ("{", ";") and not quoted:
                raise directive.fault(f'unexpected "{text}". Correct the syntax.')
            self._count += 1
            if depth > _MAX_DEPTH or self._count > _MAX_DIRECTIVES:
                limits = f"{_MAX_DEPTH} levels of blocks and includes, or {_MAX_DIRECTIVES} directives"
                raise directive.fault(f"the configuration has more than {limits}. Import one site's file at a time.")
            _read_arguments(directive, tokens)
            if directive.has_block:
                directive.block = self._block(tokens, path, including, depth + 1)
            block += self._included(directive, including, depth + 1) if text == "include" else [directive]
        return block

    def _included(self, include: Directive, including: tuple[str, ...], depth: int) -> Iterable[Directive]:
        if len(include.args) != 1 or include.has_block or "\0" in include.args[0]:
            raise include.fault('include takes one path, and then ";".')
        [name] = include.args
        paths = [os.path.join(self._prefix, name)]
        if re.search(r"[*?[]", name):
            paths = sorted(glob.glob(os.path.join(glob.escape(self._prefix), name)))
            if not paths:
                # It stays in the tree, to be reported: the files may only be missing from this copy.
                yield include
        for path in paths:
            if why := _why_unreadable(path):
                way_out = "Copy it here, or give the folder that relative paths start in as the prefix."
                raise include.fault(f"includes {path}, which {why}. {way_out}")
            if os.path.realpath(path) in including:
                raise include.fault(f"includes {path}, which is being read already. Break the loop.")
            yield from self.read(path, including, depth)


def _read_arguments(directive: Directive, tokens: Iterator[_Token]) -> None:
    for text, _line, quoted in tokens:
        if quoted or text not in ("{", "}", ";"):
            directive.args.append(re.sub(r"""\\([\\"'trn])""", lambda found: _ESCAPES.get(found[1], found[1]), text))
        elif text == "}":
            break
        else:
            directive.has_block = text == "{"
            return
    raise directive.fault(f'{shown(directive.name)} is not ended by ";". Add it, or close the quote.')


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
