# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Chooses the certificate authorities that a connection trusts."""

from __future__ import annotations

import os
import ssl
from typing import NamedTuple

from .._http.errors import SetupError

# Those that requests reads, in its order.
_CA_VARIABLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")


class CaBundle(NamedTuple):
    """The file or folder of trusted authorities, and the option or variable that names it. Empty for the default."""

    source: str = ""
    path: str = ""

    @classmethod
    def choose(cls, ca_path: str | None, are_used: bool) -> CaBundle:
        named = {"ca_path": ca_path}
        if are_used:
            named |= {variable: os.environ.get(variable) for variable in _CA_VARIABLES}
        for source, path in named.items():
            if not path:
                continue
            if "\0" in path:
                raise SetupError(f"{source}: {path!a} contains a NUL character. Remove it.")
            if not os.path.exists(path):
                raise SetupError(f"{source}: {path} does not exist on the host where the task runs.")
            return cls(source, path)
        return cls()

    def load_error(self) -> str:
        """Return why the file cannot be loaded, or ''. Loading takes time, so call this only after a failure."""
        if os.path.isfile(self.path):
            try:
                ssl.create_default_context(cafile=self.path)
            except OSError:
                return f"{self.source}: {self.path} cannot be read as PEM certificates. Check its content and mode."
        return ""

    def advice(self) -> str:
        """Return advice for a certificate that is not trusted."""
        if os.path.isdir(self.path):
            return (
                f"{self.source} is a folder, where certificates are found only under hashed names. "
                f"Put the issuer in {self.path} and run 'openssl rehash' on it, or give one PEM file as ca_path."
            )
        return "Give its issuer as ca_path."
