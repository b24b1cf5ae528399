# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the kinds of value that a setting takes. Each reads what people type into one canonical form."""

from __future__ import annotations

import difflib
import ipaddress
import os
import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

from .._model.problems import Findings, Place, shown
from .._model.settings import BadValueError, Fault, Kind, Setting

CODE_CLASSES = ("1xx", "2xx", "3xx", "4xx", "5xx")
SPACES = " \u00a0\u3000"

_WHOLE_NUMBER = re.compile(r"([+-]?[0-9]{1,18})(?:\.0*)?")
_WORD = re.compile(r"[A-Z]?[a-z0-9]+|[A-Z]+")
_TRUE = ("true", "yes", "on", "y", "t", "1")
_FALSE = ("false", "no", "off", "n", "f", "0")


def forbidden_characters(text: str, allowed: str) -> str:
    """Return the characters of a text that are neither ASCII letters, digits nor allowed, as a message lists them."""
    found = dict.fromkeys(re.findall(f"[^A-Za-z0-9{re.escape(allowed)}]", text))
    return ", ".join("a space" if char == " " else shown(char) for char in found)


class Anything(Kind):
    """A value that is taken as it is."""

    def parse(self, value: Any) -> Any:
        return value


class Text(Kind):
    """Printable text. Unless it is verbatim, it is trimmed and must not be empty."""

    def __init__(self, normalise: Callable[[str], str] = str, verbatim: bool = False) -> None:
        self._normalise = normalise
        self._verbatim = verbatim

    def parse(self, value: Any) -> str:
        if isinstance(value, int) and not isinstance(value, bool):
            value = str(value)
        if not isinstance(value, str):
            raise BadValueError(f"must be text, not {shown(value)}. Put it in quotes.")
        text = value if self._verbatim else value.strip(SPACES)
        if not text.isprintable():
            raise BadValueError(f"{shown(value)} contains a control or invisible character. Remove it.")
        if not text and not self._verbatim:
            raise BadValueError("is empty. Give a value, or leave the option out.")
        return self._normalise(text)


class IpAddress(Text):
    """An IPv4 or IPv6 address, in its shortest form."""

    def parse(self, value: Any) -> str:
        text = super().parse(value)
        try:
            return str(ipaddress.ip_address(text))
        except ValueError:
            raise BadValueError(f"{shown(text)} is not an IP address. Give the port apart, as 'port'.") from None


class Boolean(Kind):
    """True or false, in any of Ansible's spellings."""

    option_type = "bool"

    def parse(self, value: Any) -> bool:
        word = str(value).strip().lower() if isinstance(value, (str, int)) else ""
        if word not in _TRUE and word not in _FALSE:
            raise BadValueError(f"must be true or false, not {shown(value)}.")
        return word in _TRUE


def is_false(value: Any) -> bool:
    """Return whether an option that takes false for "none" is given so, in any spelling."""
    return Boolean().accepts(value) and not Boolean().parse(value)


class Integer(Kind):
    """A whole number within one of the spans, ends included."""

    option_type = "int"

    def __init__(self, *spans: tuple[int, int]) -> None:
        self.spans = spans

    def parse(self, value: Any) -> int:
        number = value
        if value.__class__ is not int:
            digits = _WHOLE_NUMBER.fullmatch(str(value).strip()) if isinstance(value, (str, int, float)) else None
            number = int(digits[1]) if digits else None
        if number is not None:
            for low, high in self.spans:
                if low <= number <= high:
                    return int(number)
        allowed = ", or ".join(str(low) if low == high else f"{low}-{high}" for low, high in self.spans)
        raise BadValueError(f"must be a whole number ({allowed}), not {shown(value if number is None else number)}.")


class Choice(Kind):
    """One of a few words, in any case."""

    def __init__(self, *choices: str) -> None:
        self.choices = list(choices)
        self._by_lower_case = {choice.lower(): choice for choice in choices}

    def parse(self, value: Any) -> str:
        choice = self._by_lower_case.get(value.strip().lower()) if isinstance(value, str) else None
        if choice is None:
            raise BadValueError(f"must be one of {', '.join(self.choices)}, not {shown(value)}.")
        return choice


class ListOf(Kind):
    """A list of one kind of value. Nulls are skipped."""

    option_type = "list"

    def __init__(self, item: Kind) -> None:
        self.item = item

    def parse(self, value: Any) -> list[Any]:
        if not isinstance(value, list):
            raise BadValueError(f"must be a list, not {shown(value)}.")
        items = []
        faults: list[Fault] = []
        for index, item in enumerate(value):
            try:
                if item is not None:
                    items.append(self.item.parse(item))
            except BadValueError as bad:
                faults += bad.under(index)
        if faults:
            raise BadValueError(faults=faults)
        return items


class SetOf(ListOf):
    """Words whose repeats, and usually whose order, mean nothing. Takes 'a,b' too, as an ad-hoc command gives it."""

    def __init__(self, item: Kind, may_be_empty: bool = True, keeps_order: bool = False) -> None:
        super().__init__(item)
        self._keeps_order = keeps_order
        self._may_be_empty = may_be_empty

    def parse(self, value: Any) -> list[Any]:
        items = list(dict.fromkeys(super().parse(value.split(",") if isinstance(value, str) else value)))
        if not items and not self._may_be_empty:
            raise BadValueError("needs at least one entry.")
        return items if self._keeps_order else sorted(items)


def codes_of_mask(mask: int) -> list[str]:
    """Return the status classes that a bit mask stands for."""
    return [name for bit, name in enumerate(CODE_CLASSES) if mask >> bit & 1]


def mask_of_codes(codes: Iterable[str]) -> int:
    """Return the bit mask that stands for these status classes."""
    return sum(1 << CODE_CLASSES.index(name) for name in codes)


class CodeMask(Integer):
    """The vendor's bit mask of status classes, read as the list that it stands for."""

    def parse(self, value: Any) -> Any:
        try:
            return codes_of_mask(super().parse(value))
        except BadValueError as bad:
            hint = "It is a sum of 1 (1xx), 2 (2xx), 4 (3xx), 8 (4xx) and 16 (5xx); health_codes takes a list."
            raise BadValueError(f"{bad} {hint}") from None


class Record(Kind):
    """A mapping with known keys. Nulls count as omitted. 'lacks' has a message of their own for some unknown keys."""

    option_type = "dict"

    def __init__(self, *settings: Setting, lacks: Iterable[tuple[str, str]] = ()) -> None:
        self.settings = settings
        self._lacks = {key: f"cannot be used: {why}" for key, why in lacks}
        self._required = [setting.name for setting in settings if setting.required]
        self._by_spelling = {
            spelling: (setting.name, form.kind.parse)
            for setting in settings
            for form in (setting, *setting.notations)
            for spelling in (form.name, *form.aliases)
        }

    def knows(self, key: str) -> bool:
        return key in self._by_spelling

    def parse(self, value: Any) -> dict[str, Any]:
        fields, faults = self.read(value)
        if faults:
            raise BadValueError(faults=faults)
        return fields

    def read(self, value: Any) -> tuple[dict[str, Any], list[Fault]]:
        """Return the fields that are good, and what is wrong with the others."""
        if not isinstance(value, dict):
            example = ", ".join(setting.name for setting in self.settings[:3])
            return {}, [((), f"must be a mapping with keys such as {example}, not {shown(value)}.")]
        fields: dict[str, Any] = {}
        given_as: dict[str, str] = {}
        faults: list[Fault] = []
        for key, item in value.items():
            known = self._by_spelling.get(key)
            if known is None:
                faults.append(((shown(key).strip("'"),), self._lacks.get(key) or self._unknown(key)))
            elif item is not None:
                name, parse = known
                if given_as.setdefault(name, key) != key:
                    faults.append(((key,), f"is the same setting as {given_as[name]}. Give only one of them."))
                try:
                    fields[name] = parse(item)
                except BadValueError as bad:
                    faults += bad.under(key)
        faults += [((name,), "is required.") for name in self._required if name not in given_as]
        return fields, faults

    def read_reporting(self, value: Any, place: Place, findings: Findings) -> dict[str, Any]:
        """Return the fields that are good, and add what is wrong with the others to the findings."""
        fields, faults = self.read(value)
        for inner, message in faults:
            findings.error(place, inner, message)
        return fields

    def _unknown(self, key: object) -> str:
        typed = str(key)[:60].strip()
        spellings = {spelling.lower(): spelling for spelling in self._by_spelling}
        for close in difflib.get_close_matches(typed.lower(), spellings, cutoff=0.7):
            if _misspells(typed, spellings[close]):
                return f"is not a known key. Did you mean '{spellings[close]}'?"
        return f"is not a known key. Use {', '.join(setting.name for setting in self.settings)}."


def _misspells(typed: str, known: str) -> bool:
    """Return whether two keys are alike besides their shared words: httpCheckMethod is no slip for httpCheckPath."""
    typed_words, known_words = ([word.lower() for word in _WORD.findall(key)] for key in (typed, known))
    typed_rest = "".join(word for word in typed_words if word not in known_words)
    known_rest = "".join(word for word in known_words if word not in typed_words)
    return not typed_rest or difflib.SequenceMatcher(None, typed_rest, known_rest).ratio() >= 0.6


class UnreadMapping(Anything):
    """A mapping that is read later, by whoever knows its place."""

    option_type = "dict"


class Unread(Anything):
    """A value of any type, which is read later."""

    option_type = "raw"


class FilePath(Text):
    """A path, with ~ and variables expanded as Ansible does."""

    option_type = "path"

    def __init__(self) -> None:
        super().__init__(lambda path: os.path.expanduser(os.path.expandvars(path)), verbatim=True)


class Amount(Kind):
    """A count, or a percentage such as '25%', which stays text."""

    option_type = "raw"

    def parse(self, value: Any) -> int | str:
        percentage = re.fullmatch(r"([0-9]{1,3}(?:\.[0-9]{1,6})?) *%", str(value).strip())
        if percentage and float(percentage[1]) <= 100:
            return f"{percentage[1]}%"
        try:
            return Integer((0, 1_000_000_000)).parse(value)
        except BadValueError:
            raise BadValueError(
                f"must be a whole number from 0, or a percentage up to 100%, not {shown(value)}."
            ) from None


def amount_of(amount: int | str, total: int) -> Fraction:
    """Return a count as it is, and a percentage as its part of the total."""
    return Fraction(amount) if isinstance(amount, int) else Fraction(amount.removesuffix("%")) * total / 100
