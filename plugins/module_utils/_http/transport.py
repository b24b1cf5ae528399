# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Sends HTTP requests over one connection, verifies TLS, and follows no redirect."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit

from .._client.authorities import CaBundle
from .._client.exchange import Exchange, Watchdog, WatchedAdapter
from .errors import THROTTLED, CloudError, ErrorKind, Explanation, SetupError

try:
    import requests
    import urllib3
except ImportError:
    HAS_REQUESTS = False
else:
    HAS_REQUESTS = True

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_HOST_NAME = re.compile(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?")
# Unpacked. It leaves room for 5,000 rules with 100 backends each, at 250 bytes a backend.
_MAX_REPLY_MIB = 128
# Small, since older releases of urllib3 unpack a whole chunk at once, to as much as a thousand times its size.
_CHUNK_BYTES = 16 * 1024


class Endpoint(NamedTuple):
    """The URL that calls go to."""

    scheme: str
    host: str
    path: str

    @classmethod
    def parse(cls, url: str, name: str = "endpoint") -> Endpoint:
        try:
            parts = urlsplit(url.strip())
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or "@" in parts.netloc or parts.query or not parts.netloc.isascii() or " " in parts.netloc:
            # The value is not quoted, since it may hold a password.
            raise SetupError(f"{name} must be a URL such as https://host/path, with no user name or query.")
        if not parts.netloc.startswith("[") and not _HOST_NAME.fullmatch(parts.hostname or ""):
            raise SetupError(
                f"{name}: {parts.hostname!a} is not a host name. Write 1 to 63 letters, digits or '-' between dots."
            )
        return cls(parts.scheme, parts.netloc.lower(), parts.path or "/")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}{self.path}"


class HttpResponse(NamedTuple):
    """An HTTP reply whose body is a JSON object."""

    body: dict[str, Any]
    headers: Mapping[str, str]


class Transport:
    """Sends requests to one endpoint, and turns each failure into a CloudError."""

    def __init__(
        self, endpoint: Endpoint, timeout: float, validate_certs: bool, ca_path: str | None, direct: bool = False
    ) -> None:
        self._ca_bundle = CaBundle.choose(ca_path, are_used=validate_certs and endpoint.scheme == "https")
        self.endpoint = endpoint
        self._timeout = timeout
        self._watchdog = Watchdog(timeout)
        self._verify = (self._ca_bundle.path or True) if validate_certs else False
        # No session of requests: it would read a redirect's body, and put a ~/.netrc login in place of the signature.
        self._adapter = WatchedAdapter()
        # A proxy from the environment cannot reach a sandbox on this host.
        self._is_direct = direct or urlsplit(str(endpoint)).hostname in _LOOPBACK
        if not validate_certs:
            urllib3.disable_warnings(urllib3.exceptions.InsecureRequestWarning)

    def close(self) -> None:
        self._adapter.close()

    def post_form(self, action: str, form: Mapping[str, str]) -> HttpResponse:
        return self.post(action, urlencode(form).encode(), {"Content-Type": "application/x-www-form-urlencoded"})

    def post(self, action: str, body: bytes, headers: dict[str, str]) -> HttpResponse:
        content, reply_headers = self._request(action, "POST", str(self.endpoint), body, headers)
        try:
            parsed = json.loads(content)
        except (ValueError, RecursionError):
            parsed = None
        if not isinstance(parsed, dict):
            raise CloudError(action, self.garbled("is not JSON"))
        return HttpResponse(parsed, reply_headers)

    def get(self, action: str, path: str) -> str:
        """Fetch the text at a path below the endpoint."""
        content, _headers = self._request(action, "GET", str(self.endpoint).rstrip("/") + path, None, {})
        return content.decode(errors="replace")

    def _request(
        self, action: str, method: str, url: str, body: bytes | None, headers: dict[str, str]
    ) -> tuple[bytearray, Mapping[str, str]]:
        try:
            with self._watchdog.exchange() as exchange:
                self._adapter.exchange = exchange
                with self._send(method, url, body, headers) as response:
                    content = self._read(action, response)
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:  # the exceptions of requests among them
            explain = self._explain_not_sent if exchange.is_unsent else self._explain_no_reply
            raise CloudError(action, explain(error, exchange)) from None
        if exchange.timed_out:  # a reply that is cut short can look complete
            raise CloudError(action, self._explain_no_reply(TimeoutError(), exchange))
        if response.status_code != 200:
            raise CloudError(action, self._explain_status(response.status_code, exchange), response.status_code)
        return content, response.headers

    def _send(self, method: str, url: str, body: bytes | None, headers: dict[str, str]) -> requests.Response:
        default_headers = {**requests.utils.default_headers(), "Host": self.endpoint.host, "User-Agent": "l7lb.cloud"}
        request = requests.PreparedRequest()
        request.prepare(method, url, default_headers | headers, data=body)
        proxies = {} if self._is_direct else requests.utils.get_environ_proxies(url)
        response: requests.Response = self._adapter.send(
            request, stream=True, timeout=self._timeout, verify=self._verify, proxies=proxies
        )
        return response

    def _read(self, action: str, response: requests.Response) -> bytearray:
        content = bytearray()
        for chunk in response.iter_content(_CHUNK_BYTES):
            content += chunk
            if len(content) > _MAX_REPLY_MIB * 2**20:
                raise CloudError(action, self.garbled(f"is over the limit of {_MAX_REPLY_MIB} MiB"))
        return content

    def garbled(self, how: str) -> Explanation:
        """Explain a reply that cannot be understood."""
        text = f"the reply from {self.endpoint} {how}. Check endpoint, and any proxy on the way."
        return Explanation(ErrorKind.UNKNOWN, text, "BadReply")

    def _explain_status(self, status: int, exchange: Exchange) -> Explanation:
        """Explain an HTTP status other than 200."""
        if status == 429:
            return Explanation(ErrorKind.BUSY, THROTTLED, "HttpError")
        if status == 407:
            return self._explain_proxy_failure(exchange, "it wants a login (HTTP 407)")
        if 300 <= status < 400:
            text = f"{self.endpoint} answered with a redirect, which a signed call never follows. Correct endpoint."
            return Explanation(ErrorKind.DENIED, text, "Redirect")
        text = f"{self.endpoint} answered HTTP {status}. Check endpoint and any proxy on the way, then run again."
        return Explanation(ErrorKind.DENIED if 400 <= status < 500 else ErrorKind.UNKNOWN, text, "HttpError")

    def _explain_not_sent(self, error: Exception, exchange: Exchange) -> Explanation:
        """Explain a request that never left."""
        cause = f"no answer within {self._timeout:g} s" if exchange.timed_out else _root_cause(error)
        is_tls = isinstance(error, requests.exceptions.SSLError) and not exchange.timed_out
        if is_tls and (fault := self._ca_bundle.load_error()):
            return Explanation(ErrorKind.DENIED, fault, "CertificateError")
        if is_tls:
            peer = f"{self.endpoint} (through the proxy {exchange.proxy})" if exchange.proxy else self.endpoint
            if "certificate" in cause.lower() or "hostname" in cause.lower():
                text = f"the TLS certificate of {peer} is not trusted: {cause}. {self._ca_bundle.advice()}"
                return Explanation(ErrorKind.DENIED, text, "CertificateError")
            text = f"TLS with {peer} failed: {cause}. Check the endpoint's scheme and port."
            return Explanation(ErrorKind.NOT_SENT, text, "TlsError")
        if exchange.proxy:
            # A complaint about the proxy's URL may quote its password.
            is_bad_url = isinstance(error, ValueError)
            return self._explain_proxy_failure(exchange, "its URL is malformed or unsupported" if is_bad_url else cause)
        text = f"cannot connect to {self.endpoint}: {cause}. Check endpoint and the network."
        return Explanation(ErrorKind.NOT_SENT, text, "ConnectionFailed")

    def _explain_proxy_failure(self, exchange: Exchange, cause: str) -> Explanation:
        proxy = f"the proxy {exchange.proxy}" if exchange.proxy else "a proxy"
        way_out = f"Check the address and login in {self.endpoint.scheme}_proxy, or list the endpoint in no_proxy."
        text = f"{proxy} did not pass the call on to {self.endpoint}: {cause}. {way_out}"
        return Explanation(ErrorKind.NOT_SENT, text, "ProxyError")

    def _explain_no_reply(self, error: Exception, exchange: Exchange) -> Explanation:
        """Explain a request that may have arrived, but got no whole reply."""
        if exchange.timed_out or isinstance(error, requests.exceptions.Timeout):
            text = f"no reply from {self.endpoint} within {self._timeout:g} s. Run again, or raise timeout."
            return Explanation(ErrorKind.UNKNOWN, text, "Timeout")
        cause = _root_cause(error)
        text = f"the connection to {self.endpoint} broke: {cause}. Check the network and any proxy, then run again."
        return Explanation(ErrorKind.UNKNOWN, text, "ConnectionLost")


def _root_cause(error: BaseException) -> str:
    """Return the innermost reason in a chain of exceptions."""
    while (inner := error.__cause__ or error.__context__) is not None and not getattr(error, "strerror", None):
        error = inner
    return str(getattr(error, "strerror", None) or error).rstrip(".")
