# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Requests that the user says must reach a given rule."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._model.problems import Place, shown
from .._model.rules import Key
from .._model.settings import Setting
from .._routing.request import Request, parse_request
from .validator import KEY_SETTINGS, Validator, is_blank
from .values import ListOf, Record, Text


class _Url(Text):
    """The URL of a request, kept as it was typed."""

    def parse(self, value: Any) -> str:
        url = super().parse(value)
        parse_request(url)
        return url


_EXPECTATION = Record(Setting("request", _Url(), required=True), *KEY_SETTINGS)
EXPECT = Setting("expect", ListOf(_EXPECTATION))


class Expectation(NamedTuple):
    """One entry of 'expect': a request, and the key of the rule that must serve it."""

    place: Place
    url: str
    request: Request
    key: Key


def read_expectations(validator: Validator, entries: Any, place: Place) -> list[Expectation]:
    if entries is None:
        return []
    if not isinstance(entries, list):
        validator.findings.error(place, (), f"must be a list of request, domain and url, not {shown(entries)}.")
        return []
    expectations = []
    for index, entry in enumerate(entries):
        if is_blank(entry):
            continue
        fields = validator.fields(_EXPECTATION, entry, place.at(index))
        key = validator.key(fields, entry, place.at(index)) if isinstance(entry, dict) else None
        if key and "request" in fields:
            expectations.append(Expectation(place.at(index), fields["request"], parse_request(fields["request"]), key))
    return expectations
