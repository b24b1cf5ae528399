# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the roles that a task, the variables or a profile can ask for in place of plain keys."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._http.errors import SetupError

_MAX_TOKEN_BYTES = 64 * 1024


@dataclass(frozen=True)
class Role:
    """A role to assume. 'label' is the option, variable or file that names it."""

    label: str
    arn: str
    session_name: str = ""
    external_id: str = field(default="", repr=False)
    seconds: int = 7200


class InstanceRole(NamedTuple):
    """The role of the machine that the task runs on, under whatever name if none is given."""

    label: str
    name: str = ""


@dataclass(frozen=True)
class WebIdentity:
    """A token of an identity provider, or its file, and the role that it is exchanged for."""

    label: str
    role: Role
    provider: str
    path: str = ""
    token: str = field(default="", repr=False)

    def read_token(self) -> str:
        """Read the token, as JSON (Terraform) or bare (TKE). It is not cached: the platform replaces the file."""
        if not self.path:
            return self.token.strip()
        try:
            with open(os.path.expanduser(self.path), "rb") as file:
                content = file.read(_MAX_TOKEN_BYTES + 1)
        except (OSError, ValueError) as error:
            # The path is not quoted, since the token itself may have been put there.
            cause = getattr(error, "strerror", None) or "not a path"
            raise SetupError(
                f"{self.label}: the file cannot be read ({cause}). Give its path on the host where the task runs."
            ) from None
        try:
            token = content.decode("utf-8-sig").strip()
            if token.startswith("{"):
                token = json.loads(token)["web_identity_token"].strip()
        except (ValueError, LookupError, AttributeError, RecursionError):
            token = ""
        if len(token.split()) != 1 or len(content) > _MAX_TOKEN_BYTES:
            raise SetupError(
                f"{self.label}: {self.path} holds no token. Put it there bare, or as web_identity_token in JSON."
            )
        return token
