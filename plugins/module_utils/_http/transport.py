# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Sends HTTP requests over one connection, with TLS verified, a deadline for each, and no redirect followed."""

from __future__ import annotations

import ipaddress
import json
import os
import re
import socket
import ssl
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit

from .errors import THROTTLED, CloudError, ErrorKind, Explanation, SetupError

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


try:
    from requests.adapters import HTTPAdapter
    from requests.utils import select_proxy
except ImportError:
    HTTPAdapter = object  # type: ignore[assignment,misc]

# How long a watchdog's thread may outlive the last exchange.
_MAX_SLEEP_SECONDS = 0.5


class Exchange:
    """One request and its reply: how far it has come, and the sockets to cut when its time is up."""

    def __init__(self, seconds: float) -> None:
        # True only while it is certain that no byte of the request has left.
        self.is_unsent = False
        self.timed_out = False
        # Its host and port, without the login.
        self.proxy = ""
        self._end = time.monotonic() + seconds
        self._handles: list[socket.socket] = []

    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    def watch(self, connected: socket.socket) -> None:
        # A handle of its own, since TLS takes over the original.
        self._handles.append(socket.socket(fileno=os.dup(connected.fileno())))
        # Asked second, so that a socket that comes too late for the cut is turned away here.
        if self.seconds_left() <= 0:
            self.timed_out = True
            raise TimeoutError

    def cut(self) -> None:
        self.timed_out = True
        for handle in self._handles:
            with suppress(OSError):
                handle.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        for handle in self._handles:
            handle.close()


class Watchdog:
    """Gives each of a series of exchanges the same time, and cuts the one that takes longer.

    A socket's own timeout starts anew with every byte, and signals work only in the main thread. One thread serves
    all exchanges in a row, since starting one costs a third as much as the request.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._lock = threading.Lock()
        self._current: Exchange | None = None
        self._has_thread = False

    @contextmanager
    def exchange(self) -> Iterator[Exchange]:
        exchange = Exchange(self._seconds)
        with self._lock:
            self._current = exchange
            if not self._has_thread:
                threading.Thread(target=self._enforce_deadlines, name="l7lb-watchdog", daemon=True).start()
                self._has_thread = True
        try:
            yield exchange
        finally:
            with self._lock:
                self._current = None
            exchange.close()

    def _enforce_deadlines(self) -> None:
        while True:
            with self._lock:
                seconds_left = self._current.seconds_left() if self._current else 0
                if seconds_left <= 0:
                    if self._current:
                        self._current.cut()
                    self._has_thread = False
                    return
            # An exchange that begins meanwhile ends later than this one, so nothing needs to wake the thread.
            time.sleep(min(seconds_left, _MAX_SLEEP_SECONDS))


class WatchedAdapter(HTTPAdapter):
    """Tells the current exchange of its proxy, its socket, and how far it has come."""

    exchange: Exchange

    def send(self, request: Any, *arguments: Any, **options: Any) -> Any:
        proxy = select_proxy(request.url, options.get("proxies")) or ""
        self.exchange.proxy = proxy.rpartition("@")[2].rpartition("://")[2].rstrip("/")
        self.exchange.is_unsent = True
        return super().send(request, *arguments, **options)

    def cert_verify(self, conn: Any, url: Any, verify: Any, cert: Any) -> None:
        # The one hook that every release of requests calls with the pool, just before it is used.
        super().cert_verify(conn, url, verify, cert)  # type: ignore[no-untyped-call]
        if "ConnectionCls" not in vars(conn):
            conn.ConnectionCls = _watched(conn.ConnectionCls, self)
        self.exchange.is_unsent = False


def _watched(base: Any, adapter: WatchedAdapter) -> type:
    class WatchedConnection(base):  # type: ignore[misc]
        """A connection of urllib3, of whichever kind the scheme and the proxy call for."""

        def connect(self) -> None:
            # This takes in the proxy's tunnel and the TLS handshake.
            adapter.exchange.is_unsent = True
            super().connect()
            adapter.exchange.is_unsent = False

        def _new_conn(self) -> socket.socket:
            # No public method sees the socket before the tunnel and the handshake.
            connected: socket.socket = super()._new_conn()
            self.sock = connected  # so that it is closed if the time is up already
            adapter.exchange.watch(connected)
            return connected

        def putrequest(self, *arguments: Any, **options: Any) -> None:
            if self.sock:  # it may be kept from an earlier exchange
                adapter.exchange.watch(self.sock)
            super().putrequest(*arguments, **options)

    return WatchedConnection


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

    @property
    def is_loopback(self) -> bool:
        """Whether it is on this machine, going by its spelling alone."""
        name = urlsplit(str(self)).hostname or ""
        try:
            return ipaddress.ip_address(name).is_loopback
        except ValueError:
            return name == "localhost"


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
