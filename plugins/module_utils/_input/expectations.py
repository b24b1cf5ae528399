# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads 'expect': the requests that the user says must reach a given rule."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._config.rules import KEY_SETTINGS, Validator, is_blank
from .._config.values import Boolean, ListOf, Record, Text
from .._model.problems import Place, shown
from .._model.rules import Key, Settings
from .._model.settings import BadValueError, Setting
from .._routing.request import ParsedRequest, parse_request


class _Url(Text):
    """The URL of a request, kept as it was typed."""

    def parse(self, value: Any) -> str:
        url = super().parse(value)
        parse_request(url)
        return url


class _Prefix(Text):
    """The start of many requests' URLs, kept as it was typed."""

    def parse(self, value: Any) -> str:
        url = super().parse(value)
        _parse_prefix(url)
        return url


def _parse_prefix(url: str) -> ParsedRequest:
    """Return the host, and the start of the path as the service compares it."""
    request = parse_request(url)
    if "?" in url or "#" in url:
        raise BadValueError(f"{shown(url)} has a query or a fragment, which no rule sees. End it with its path.")
    if "*" in request.host or url.endswith("*"):
        raise BadValueError(f"{shown(url)} has a wildcard. Give one host, and the plain start of a path.")
    # The last segment goes on, so the dot of '/.' starts a name and is not resolved.
    longer = parse_request(url + "x") if url.endswith(".") and request.target != "/" else request
    if longer.malformed:
        raise BadValueError(f"{shown(url)} starts no valid request, since {longer.malformed}.")
    return request if longer is request else longer._replace(path=longer.path[:-1], target=request.target)


_EXPECTATION = Record(
    Setting("request", _Url()), *KEY_SETTINGS, Setting("prefix", _Prefix()), Setting("unserved", Boolean())
)
EXPECT = Setting("expect", ListOf(_EXPECTATION))


class Expectation(NamedTuple):
    """One entry of 'expect': a request or all that start with it, and the key of the rule that must serve them."""

    place: Place
    # 'request' or 'prefix', whichever holds the url.
    option: str
    url: str
    request: ParsedRequest
    # None where no rule may serve them.
    key: Key | None

    def entry(self) -> Settings:
        """Return the expectation as a rules file has it."""
        if self.key is None:
            return {self.option: self.url, "unserved": True}
        return {self.option: self.url} | self.key.entry()


def read_expectations(validator: Validator, entries: Any, place: Place) -> list[Expectation]:
    """Read the entries of 'expect', and report those that are wrong."""
    if entries is None:
        return []
    if not isinstance(entries, list):
        validator.findings.error(place, (), f"must be a list of request, domain and url, not {shown(entries)}.")
        return []
    read = (
        _read_expectation(validator, entry, place.at(index))
        for index, entry in enumerate(entries)
        if not is_blank(entry)
    )
    return [expectation for expectation in read if expectation]


def _read_expectation(validator: Validator, entry: Any, place: Place) -> Expectation | None:
    findings = validator.findings
    errors = len(findings.errors)
    fields = validator.fields(_EXPECTATION, entry, place)
    if not isinstance(entry, dict):
        return None
    given = {name for name, value in entry.items() if value is not None}
    if {"request", "prefix"} <= given:
        findings.error(place, "prefix", "cannot go with request. Give each an entry of its own.")
    elif not {"request", "prefix"} & given:
        findings.error(place, "request", "is required, or prefix in its place.")
    key = None
    if fields.get("unserved"):
        if given & set(Key._fields):
            findings.error(place, "unserved", "says that no rule serves it, and cannot go with domain or url.")
    elif "unserved" in fields or "unserved" not in given:
        key = validator.key(fields, entry, place)
    if len(findings.errors) > errors or not (key or fields.get("unserved")):
        return None
    if "prefix" in fields:
        return Expectation(place, "prefix", fields["prefix"], _parse_prefix(fields["prefix"]), key)
    return Expectation(place, "request", fields["request"], parse_request(fields["request"]), key)
