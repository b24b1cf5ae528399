# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Why a call is refused, kept apart from how each API spells it."""

from __future__ import annotations

from typing import NamedTuple


class Refused(Exception):
    """A call ends in an API error.

    Shared code raises the causes throttled, busy, internal_error, read_only, unknown_action, missing_parameter,
    unknown_parameter and invalid_parameter, so each front must spell those. A cause that neither the API nor its
    front spells goes on the wire as the code.
    """

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause
        self.message = message


class Spelling(NamedTuple):
    """A cause as one API puts it on the wire."""

    code: str
    name: str = ""
    outer_code: int = 0  # for envelopes that wrap a product's code in a common one
    remark: str = ""  # added to the message, for errors that only their wording tells apart
