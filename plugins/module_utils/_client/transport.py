# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""HTTP: one connection, TLS verified, no redirect followed."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit

from .errors import THROTTLED, CloudError, ErrorKind, Explanation, SetupError

try:
    import requests
    import urllib3
except ImportError:
    HAS_REQUESTS = False
else:
    HAS_REQUESTS = True

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


class Endpoint(NamedTuple):
    """The URL that calls go to."""

    scheme: str
    host: str
    path: str

    @classmethod
    def parse(cls, url: str) -> Endpoint:
        try:
            parts = urlsplit(url.strip())
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or "@" in parts.netloc or parts.query or not parts.netloc.isascii() or " " in parts.netloc:
            # The value is not quoted, since it may hold a password.
            raise SetupError("endpoint must be a URL such as https://host/path, with no user name or query.")
        return cls(parts.scheme, parts.netloc.lower(), parts.path or "/")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}{self.path}"


class Reply(NamedTuple):
    """An HTTP reply whose body is a JSON object."""

    body: dict[str, Any]
    headers: Mapping[str, str]


class Transport:
    """Posts to one endpoint, and turns each failure into a CloudError."""

    def __init__(self, endpoint: Endpoint, timeout: float, validate_certs: bool, ca_path: str | None) -> None:
        if ca_path and not os.path.exists(ca_path):
            raise SetupError(f"ca_path: {ca_path} does not exist on the host where the task runs.")
        self.endpoint = endpoint
        self._timeout = timeout
        self._verify = (ca_path or True) if validate_certs else False
        self._session = requests.Session()
        # Without an auth of its own, requests would put a ~/.netrc login in place of the signature.
        self._session.auth = lambda request: request
        # A proxy from the environment cannot reach a sandbox on this host.
        self._proxies = {"no_proxy": ",".join(_LOOPBACK)} if urlsplit(str(endpoint)).hostname in _LOOPBACK else {}
        if not validate_certs:
            urllib3.disable_warnings(urllib3.exceptions.InsecureRequestWarning)

    def close(self) -> None:
        self._session.close()

    def post_form(self, action: str, form: Mapping[str, str]) -> Reply:
        return self.post(action, urlencode(form).encode(), {"Content-Type": "application/x-www-form-urlencoded"})

    def post(self, action: str, body: bytes, headers: dict[str, str]) -> Reply:
        try:
            response = self._session.post(
                str(self.endpoint),
                data=body,
                headers={"Host": self.endpoint.host, "User-Agent": "l7lb.cloud", **headers},
                timeout=self._timeout,
                verify=self._verify,
                proxies=dict(self._proxies),
                allow_redirects=False,
            )
        except OSError as error:  # the exceptions of requests among them
            raise CloudError(action, self._failure(error)) from None
        if response.status_code != 200:
            raise CloudError(action, self._status(response.status_code), response.status_code)
        try:
            parsed = json.loads(response.content)
        except (ValueError, RecursionError):
            parsed = None
        if not isinstance(parsed, dict):
            raise CloudError(action, self.garbled("is not JSON"))
        return Reply(parsed, response.headers)

    def garbled(self, how: str) -> Explanation:
        """Explain a reply that cannot be understood."""
        text = f"the reply from {self.endpoint} {how}. Check endpoint, and any proxy on the way."
        return Explanation(ErrorKind.UNKNOWN, text, "BadReply")

    def _status(self, status: int) -> Explanation:
        """Explain an HTTP status other than 200."""
        if status == 429:
            return Explanation(ErrorKind.BUSY, THROTTLED, "HttpError")
        if 300 <= status < 400:
            text = f"{self.endpoint} answered with a redirect, which a signed call never follows. Correct endpoint."
            return Explanation(ErrorKind.DENIED, text, "Redirect")
        text = f"{self.endpoint} answered HTTP {status}. Check endpoint and any proxy on the way, then run again."
        return Explanation(ErrorKind.DENIED if 400 <= status < 500 else ErrorKind.UNKNOWN, text, "HttpError")

    def _failure(self, error: OSError) -> Explanation:
        """Explain a request that got no reply."""
        reason = getattr(error.args[0], "reason", None) if error.args else None
        cause = _root_cause(error)
        if isinstance(error, requests.exceptions.SSLError):
            if "certificate" in cause.lower() or "hostname" in cause.lower():
                text = f"the TLS certificate of {self.endpoint} is not trusted: {cause}. Give its issuer as ca_path."
                return Explanation(ErrorKind.DENIED, text, "CertificateError")
            text = f"TLS with {self.endpoint} failed: {cause}. Check the endpoint's scheme and port, and ca_path."
            return Explanation(ErrorKind.UNKNOWN, text, "TlsError")
        if isinstance(reason, urllib3.exceptions.ConnectTimeoutError):  # refusals and failed look-ups too
            text = f"cannot connect to {self.endpoint}: {cause}. Check endpoint and the network."
            return Explanation(ErrorKind.NOT_SENT, text, "ConnectionFailed")
        if isinstance(error, requests.exceptions.Timeout):
            text = f"no reply from {self.endpoint} within {self._timeout:g} s. Run again, or raise timeout."
            return Explanation(ErrorKind.UNKNOWN, text, "Timeout")
        text = f"the connection to {self.endpoint} broke: {cause}. Check the network and any proxy, then run again."
        return Explanation(ErrorKind.UNKNOWN, text, "ConnectionLost")


def _root_cause(error: BaseException) -> str:
    """The innermost reason in a chain of exceptions."""
    while (inner := error.__cause__ or error.__context__) is not None and not getattr(error, "strerror", None):
        error = inner
    return str(getattr(error, "strerror", None) or error).rstrip(".")
