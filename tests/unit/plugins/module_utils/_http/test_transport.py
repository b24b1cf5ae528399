# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Slow, huge and broken exchanges, and whether each counts as sent. Every server here is on loopback."""

from __future__ import annotations

import gzip
import shutil
import socket
import threading
import time
import tracemalloc
from contextlib import closing, suppress

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._http.errors import CloudError, ErrorKind, SetupError
from ansible_collections.l7lb.cloud.plugins.module_utils._http.transport import Endpoint, Transport

OK = b"HTTP/1.1 200 OK\r\n"
EMPTY = OK + b"Content-Length: 2\r\n\r\n{}"


@pytest.fixture
def serve():
    """Start a server for one connection, and return its address. A reply that is a list is sent piece by piece."""
    threads = []

    def answer(server, replies):
        with suppress(OSError), server, server.accept()[0] as client:
            client.settimeout(10)
            for reply in replies:
                client.recv(65536)
                for piece in reply if isinstance(reply, list) else [reply]:
                    client.sendall(piece)
                    time.sleep(0.02)

    def start(*replies):
        server = socket.create_server(("127.0.0.1", 0))
        server.settimeout(10)
        address = f"127.0.0.1:{server.getsockname()[1]}"
        threads.append(threading.Thread(target=answer, args=(server, replies)))
        threads[-1].start()
        return address

    yield start
    for thread in threads:
        thread.join()


@pytest.fixture
def deaf():
    """Return a port that refuses connections, on a loopback address for which a proxy is not bypassed."""
    with socket.socket() as bound:
        try:
            bound.bind(("127.0.0.2", 0))
        except OSError:
            pytest.skip("this system has only one loopback address")
        yield f"127.0.0.2:{bound.getsockname()[1]}"


def failure(url, timeout=10, ca_path=None, good_calls=0):
    with closing(Transport(Endpoint.parse(url), timeout, True, ca_path)) as transport:
        for _call in range(good_calls):
            assert transport.post("Act", b"", {}).body == {}
        with pytest.raises(CloudError) as caught:
            transport.post("Act", b"", {})
    return caught.value


@pytest.mark.parametrize("good_calls", [0, 1])
@pytest.mark.parametrize(
    ("start", "end"),
    [
        (OK + b"X-Slow: ", b"\r\nContent-Length: 2\r\n\r\n{}"),
        (OK + b"Content-Length: 102\r\n\r\n", b"{}"),
        (OK + b"Connection: close\r\n\r\n{}", b""),
    ],
    ids=["headers", "body", "body without a length"],
)
def test_timeout_is_a_deadline_for_the_whole_exchange(serve, start, end, good_calls):
    address = serve(*[EMPTY] * good_calls, [start, *[b" "] * 100, end])
    error = failure(f"http://{address}", timeout=0.5, good_calls=good_calls)
    assert (error.name, error.kind) == ("Timeout", ErrorKind.UNKNOWN)


def test_the_deadline_holds_again_after_the_watchdog_has_gone_to_rest(serve):
    address = serve(EMPTY, [OK + b"Connection: close\r\n\r\n{}", *[b" "] * 100])
    earlier = set(threading.enumerate())
    with closing(Transport(Endpoint.parse(f"http://{address}"), 0.5, True, None)) as transport:
        transport.post("Act", b"", {})
        for watchdog in set(threading.enumerate()) - earlier:
            watchdog.join(10)
            assert not watchdog.is_alive()
        with pytest.raises(CloudError) as caught:
            transport.post("Act", b"", {})
    assert caught.value.name == "Timeout"


def test_the_deadline_holds_for_a_proxy_that_opens_its_tunnel_slowly(serve, deaf, monkeypatch):
    proxy = serve([OK + b"X-Slow: ", *[b" "] * 100, b"\r\n\r\n"])
    monkeypatch.setenv("https_proxy", f"http://{proxy}")
    error = failure(f"https://{deaf}", timeout=0.3)
    assert error.kind is ErrorKind.NOT_SENT and proxy in str(error) and "within 0.3 s" in str(error)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("fault", ["refuses", "407", "malformed"])
def test_a_call_that_a_proxy_turns_away_is_not_sent(serve, deaf, monkeypatch, scheme, fault):
    if fault == "407":
        proxy = serve(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
    else:
        proxy = deaf if fault == "refuses" else "127.0.0.1:port"
    monkeypatch.setenv(f"{scheme}_proxy", f"http://me:hunter2@{proxy}")
    error = failure(f"{scheme}://{deaf}")
    assert error.kind is ErrorKind.NOT_SENT
    assert f"proxy {proxy}" in str(error) and "hunter2" not in str(error)


def test_a_call_that_a_proxy_takes_and_drops_may_have_been_sent(serve, deaf, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://{serve(b'')}")
    assert failure(f"http://{deaf}").kind is ErrorKind.UNKNOWN


@pytest.mark.parametrize("reply", [EMPTY, b""])
def test_a_failed_handshake_is_not_sent(serve, reply):
    error = failure(f"https://{serve(reply)}")
    assert (error.name, error.kind) == ("TlsError", ErrorKind.NOT_SENT)


@pytest.mark.parametrize("variable", ["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"])
def test_a_missing_bundle_is_named_unless_there_is_no_tls(serve, deaf, monkeypatch, tmp_path, variable):
    monkeypatch.delenv("REQUESTS_CA_BUNDLE", raising=False)
    monkeypatch.setenv(variable, str(tmp_path / "gone.pem"))
    with pytest.raises(SetupError, match=rf"{variable}: .*gone\.pem does not exist"):
        failure(f"https://{deaf}")
    assert failure(f"http://{serve(EMPTY, b'')}", good_calls=1).name == "ConnectionLost"


def test_a_ca_path_that_cannot_serve_says_why(start_cloud, certificate, tmp_path):
    url = start_cloud("clb", certificate=certificate).sandbox.url
    (tmp_path / "cas").mkdir()
    shutil.copy(certificate[0], tmp_path / "cas/issuer.pem")
    assert "hashed names" in str(failure(url, ca_path=str(tmp_path / "cas")))
    assert f"{certificate[1]} cannot be read as PEM certificates" in str(failure(url, ca_path=certificate[1]))


@pytest.mark.parametrize("host", ["127.0.0..1", ".localhost", "*.localhost", "x" * 64 + ".localhost"])
def test_a_host_that_is_no_name_is_refused_before_any_connection(host):
    with pytest.raises(SetupError, match="endpoint") as caught:
        Endpoint.parse(f"http://{host}/")
    assert host in str(caught.value)


@pytest.mark.parametrize("status", [b"200 OK", b"302 Found\r\nLocation: /"])
def test_a_huge_reply_is_not_read_whole(serve, status):
    body = gzip.compress(b" " * 2**20) * 200
    address = serve(
        b"HTTP/1.1 %s\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body)
    )
    tracemalloc.start()
    try:
        error = failure(f"http://{address}")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "128 MiB" in str(error) and error.kind is ErrorKind.UNKNOWN and peak < 190 * 2**20
