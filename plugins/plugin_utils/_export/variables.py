# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Puts a file's variables back into its new content, so that an export never replaces one by its value."""

from __future__ import annotations

import json
import re
from typing import Any

from ...module_utils._model.problems import Findings, Place
from ...module_utils._model.secret_values import MASK, holds_private_key, masked_settings
from .editing import Revised, as_read, origins
from .file_content import ANSWERS

_VARIABLE = re.compile(r"(?<!\$)\$\{")
_ANSWERING = (*ANSWERS, "closed")


class Variables:
    """What an export knows of a site's variables. Unless they 'are_used', '${' is text like any other."""

    def __init__(self, are_used: bool, findings: Findings) -> None:
        self._are_used = are_used
        self._findings = findings
        # How the files write a domain, by its value.
        self._domains: dict[str, str] = {}

    def are_in(self, written: Any) -> bool:
        return self._are_used and bool(_VARIABLE.search(json.dumps(written)))

    def learn_domains(self, written: Any, value: Any) -> None:
        """Note the domains that have a variable, so that a new rule on one of them has it too."""
        if isinstance(written, list) and isinstance(value, list):
            for pair in zip(written, value, strict=False):
                self.learn_domains(*pair)
        elif isinstance(written, dict) and isinstance(value, dict):
            for name in ("owns", "rules", "domain", "domains"):
                self.learn_domains(written.get(name), value.get(name))
        elif isinstance(value, str) and self.are_in(written):
            self._domains[value] = written

    def leave(self, place: Place, value: Any, live: Any, cause: str = "a variable gives it") -> None:
        """Warn of a value that stays, though it is not the live one."""
        texts = (json.dumps(masked_settings(one), ensure_ascii=False) for one in (value, live))
        own, other = (MASK if holds_private_key(text) else text for text in texts)
        message = f"is {own}, but the live value is {other}. It is left, since {cause}: change it there."
        self._findings.warn(place, (), message)

    def as_written(self, written: Any, before: Any, after: Any, place: Place) -> Any:
        """Return 'after' in the words of the file. What is 'written' there was read as 'before'."""
        if as_read(before) == as_read(after):
            return written
        if isinstance(written, dict) and isinstance(after, dict):
            return self._mapping(written, before, after, place)
        if isinstance(written, list) and isinstance(after, list):
            return self._list(written, before, after, place)
        if self.are_in(written):
            self.leave(place, before, after)
            return written
        return self._new(after)

    def _mapping(self, written: Any, before: Any, after: Any, place: Place) -> Any:
        staying = [name for name in written if name not in after and self.are_in(written[name])]
        for name in staying:
            answer = {one: after[one] for one in _ANSWERING if one in after and name in _ANSWERING}
            self.leave(place.at(name), before[name], answer or None)
        if any(name in _ANSWERING for name in staying):
            # A rule has one answer, so no other can join the one that stays.
            after = {name: value for name, value in after.items() if name not in _ANSWERING}
            staying += [name for name in _ANSWERING if name in written]
        return {
            name: self.as_written(written[name], before.get(name), value, place.at(name))
            if name in written
            else self._new(value, name)
            for name, value in after.items()
        } | {name: written[name] for name in staying}

    def _list(self, written: list[Any], before: list[Any], after: list[Any], place: Place) -> list[Any]:
        found = origins(before, after)
        gone = [written[index] for index in set(range(len(written))).difference(found)]
        # A rule that is gone is no value that differs.
        if self.are_in(gone) and place.path[-1] not in ("rules", "domains"):
            self.leave(place, before, after)
            return written
        items = []
        for index, item in zip(found, after, strict=True):
            if index is None:
                items.append(self._new(item))
            else:
                own = self.as_written(written[index], before[index], item, place.at(index))
                items.append(Revised(index, own) if isinstance(own, dict) else own)
        return items

    def _new(self, value: Any, name: str = "") -> Any:
        if isinstance(value, dict):
            return {key: self._new(item, key) for key, item in value.items()}
        if isinstance(value, list):
            return [self._new(item, name) for item in value]
        if not (self._are_used and isinstance(value, str)):
            return value
        return (name in ("domain", "domains") and self._domains.get(value)) or value.replace("${", "$${")
