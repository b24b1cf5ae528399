# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Requests through the nginx of a sandbox."""

from __future__ import annotations

import ssl
import threading
import time
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

from l7lb_sandbox import Sandbox

from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority

MOST_REQUESTS = 20_000
MOST_SECONDS = 60


def with_traffic(cloud):
    """Give a cloud a sandbox that runs nginx. The fixture that started the cloud stops it."""
    cloud.sandbox.stop()
    cloud.sandbox = Sandbox(cloud.layout(), clock=cloud.clock.now, traffic=True).start()
    return cloud


def url_of(cloud, port=443):
    return next(one["url"] for one in cloud.sandbox.traffic()["listeners"] if one["port"] == port)


def fetch(url, host, path="/", body=None):
    """The status, the backend that answered, and the body."""
    with closing(HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=20)) as connection:
        connection.request("POST" if body else "GET", path, body, {"Host": host})
        response = connection.getresponse()
        return response.status, response.getheader("X-Backend"), response.read().decode()


def outcome(url, host, path="/"):
    """The number of the host that served the request, or else how it failed."""
    try:
        status, backend, _body = fetch(url, host, path)
    except (OSError, HTTPException):
        return "no answer"
    return int(backend.split(":")[0].split("-")[1]) if status == 200 and backend else f"status {status}"


def tls_client(folder=None, certificate=None, only=None):
    """A client that trusts the tests' root, and may show a certificate or take `only` RSA or ECDSA."""
    context = ssl.create_default_context(cadata=authority().leaf)
    if certificate:
        context.load_cert_chain(*certificate.save(folder, "client").values())
    if only:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(f"ECDHE+a{only}")
    return context


def visit(url, host, path="/", context=None, name=None):
    """The reply, and the certificate as DER if there is a context. `name` is what the handshake asks for."""
    with closing(HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=20)) as connection:
        connection.connect()
        shown = None
        if context:
            connection.sock = context.wrap_socket(connection.sock, server_hostname=name or host)
            shown = connection.sock.getpeercert(binary_form=True)
        connection.request("GET", path, headers={"Host": host})
        response = connection.getresponse()
        response.read()
        return response, shown


def tls_outcome(url, host, path="/", context=None):
    """The certificate and the status, or else how the handshake or the request failed."""
    try:
        response, shown = visit(url, host, path, context or tls_client())
    except (OSError, HTTPException) as error:
        return repr(error)
    return shown, response.status


def eventually(condition):
    deadline = time.monotonic() + MOST_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


class Client:
    """Asks for some paths in turn, without pause or retry, for as long as its `with` block runs."""

    def __init__(self, url, host, paths, ask=outcome):
        self._ask = ask
        self.outcomes = []
        self._requests = [(url, host, path) for path in paths]
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        self.next_outcomes()
        return self

    def __exit__(self, *error):
        self._stopped.set()
        self._thread.join()

    @property
    def failures(self):
        return Counter(one for one in self.outcomes if isinstance(one, str))

    def next_outcomes(self, count=24):
        """What becomes of requests that start from now on."""
        start = len(self.outcomes) + 1
        eventually(lambda: len(self.outcomes) >= start + count or not self._thread.is_alive())
        assert self._thread.is_alive(), "the client reached its limit"
        return set(self.outcomes[start : start + count])

    def _run(self):
        deadline = time.monotonic() + MOST_SECONDS
        for number in range(MOST_REQUESTS):
            if self._stopped.is_set() or time.monotonic() > deadline:
                return
            self.outcomes.append(self._ask(*self._requests[number % len(self._requests)]))
