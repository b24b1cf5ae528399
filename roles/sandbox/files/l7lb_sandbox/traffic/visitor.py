# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A client that keeps asking one of the sandbox's listeners for a page, and counts the answers."""

from __future__ import annotations

import re
import ssl
import threading
import time
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection, HTTPException

from ..inputs import SandboxError, typed
from ..server import HOST
from ..wire import Fields

MOST_REQUESTS = 30_000
MOST_SECONDS = 300
# Each request takes a connection, and some systems are slow to free their ports.
PAUSE_SECONDS = 0.01
REQUEST_SECONDS = 10


class Visitor:
    """Starts at once, and ends when told to or at its limits. It follows no redirect and takes any certificate."""

    def __init__(self, port: int, over_tls: bool, domain: str, path: str) -> None:
        if not re.fullmatch(r"[!-~]+", typed(domain, str, "domain")):
            raise SandboxError(f"domain must be a host name in ASCII, not {domain!r:.60}")
        if not re.fullmatch(r"/[!-~]*", typed(path, str, "path")):
            raise SandboxError(f"path must start with / and be percent-encoded, not {path!r:.60}")
        self._port, self._domain, self._path = port, domain, path
        self._tls = _trusting_context() if over_tls else None
        self._answered: Counter[str] = Counter()
        self._failures: Counter[str] = Counter()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, name="l7lb-visitor", daemon=True)
        self._thread.start()

    def stop(self) -> Fields:
        cut_short = not self._thread.is_alive()
        self._stopped.set()
        self._thread.join()
        return {
            "sent": self._answered.total() + self._failures.total(),
            "failed": self._failures.total(),
            "answered": dict(self._answered),
            "failures": dict(self._failures),
            "cut_short": cut_short,
        }

    def _run(self) -> None:
        deadline = time.monotonic() + MOST_SECONDS
        for _number in range(MOST_REQUESTS):
            self._ask()
            if self._stopped.wait(PAUSE_SECONDS) or time.monotonic() > deadline:
                return

    def _ask(self) -> None:
        try:
            with closing(HTTPConnection(HOST, self._port, timeout=REQUEST_SECONDS)) as connection:
                if self._tls:
                    connection.connect()
                    name = self._domain.partition(":")[0]
                    connection.sock = self._tls.wrap_socket(connection.sock, server_hostname=name)
                connection.request("GET", self._path, headers={"Host": self._domain})
                response = connection.getresponse()
                response.read()
        except (OSError, HTTPException, ValueError):  # the last for a name that TLS cannot carry
            self._failures["no answer"] += 1
            return
        if response.status < 400:
            self._answered[response.getheader("X-Backend", "the balancer")] += 1
        else:
            self._failures[f"status {response.status}"] += 1


def _trusting_context() -> ssl.SSLContext:
    """It goes only to the sandbox's own nginx, whose certificates may come from anybody."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context
