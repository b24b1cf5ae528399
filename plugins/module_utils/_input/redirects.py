# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reads a rule's 'redirect' option."""

from __future__ import annotations

from typing import Any

from .._config.values import Boolean, Integer, Record, Text, is_false
from .._model.dialect import Dialect
from .._model.problems import shown
from .._model.rules import Settings
from .._model.settings import BadValueError, Kind, Setting


class RedirectOption(Kind):
    """A mapping that names the target, or false."""

    option_type = "raw"

    def __init__(self, dialect: Dialect) -> None:
        self.record = Record(
            Setting("listener", _ListenerPort((1, 65535)), required=True),
            Setting("domain", Text(dialect.normalise_domain)),
            Setting("url", Text(dialect.normalise_url)),
            Setting("code", Integer((301, 301), (302, 302), (307, 307))),
            Setting("keep_path", Boolean()),
        )

    def parse(self, value: Any) -> Settings | bool:
        if isinstance(value, dict):
            return self.record.parse(value)
        if is_false(value):
            return False
        raise BadValueError(
            f"must be false, or a mapping that names a rule of this load balancer, not {shown(value)}. "
            "For the same domain and url on port 443, write {listener: 443}."
        )


class _ListenerPort(Integer):
    """A port, since a listener that is yet to be created has no id."""

    def parse(self, value: Any) -> int:
        try:
            return super().parse(value)
        except BadValueError as bad:
            raise BadValueError(f"{bad} Give the port of the target's listener.") from None


def redirect_settings(dialect: Dialect) -> tuple[Setting, ...]:
    """Return the 'redirect' option, where the service has it."""
    return (Setting("redirect", RedirectOption(dialect)),) if dialect.rules_redirect else ()
