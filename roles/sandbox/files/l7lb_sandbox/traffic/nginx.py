# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The nginx processes.

Each configuration gets a new nginx, which inherits the listening sockets, as in nginx's own upgrade without downtime.
Unlike a reload by signal, this tells whether the configuration was taken, and when the old one has stopped serving.
"""

from __future__ import annotations

import itertools
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from ..inputs import SandboxError
from ..server import HOST
from .config import Line
from .sockets import listening_socket, port_of

START_SECONDS = 60
# How long a change waits for the old nginx. Only a client that is connected and silent holds it up.
FINISH_SECONDS = 2


class RejectedLineError(SandboxError):
    """nginx would not start because of one line."""

    def __init__(self, reason: str, line: Line) -> None:
        super().__init__(f"nginx rejects the line {line.text!r:.200}: {reason}")
        self.reason = reason
        self.line = line


def find_nginx() -> str:
    program = shutil.which("nginx")
    if program is None:
        raise SandboxError(
            "real traffic needs nginx, and there is none on PATH. Install it (apt install nginx, dnf install nginx "
            "or brew install nginx) and put its folder, often /usr/sbin, on PATH; or start the sandbox without traffic"
        )
    return program


class Nginx:
    """The nginx that serves now, and its predecessors while they finish their requests."""

    def __init__(self, program: str) -> None:
        self._program = program
        self._folder = Path(tempfile.mkdtemp(prefix="l7lb-nginx-"))
        self._numbers = itertools.count(1)
        self._processes: list[subprocess.Popen[bytes]] = []  # the last one serves
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", Path(__file__).with_name("watchdog.py"), self._folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    @contextmanager
    def given(self, files: Mapping[str, str]) -> Iterator[None]:
        """Put certificates and keys on disk, for the owner only. nginx needs them no longer than it takes to start."""
        try:
            for name, content in files.items():
                (self._folder / name).touch(0o600)
                (self._folder / name).write_bytes(content.encode(errors="replace"))
            yield
        finally:
            for name in files:
                (self._folder / name).unlink(missing_ok=True)

    def serve(self, lines: list[Line], sockets: list[socket.socket]) -> None:
        """Return once this configuration alone takes new requests. On an error, the old one goes on."""
        successor = self._start(lines, sockets)
        retiring = self._processes[-1:]
        self._processes = [*(process for process in self._processes if process.poll() is None), successor]
        for process in retiring:
            process.send_signal(signal.SIGQUIT)
            with suppress(subprocess.TimeoutExpired):
                process.wait(FINISH_SECONDS)

    def stop(self) -> None:
        for process in self._processes:
            process.terminate()
            process.wait()
        self._watchdog.communicate(b"\n")

    def _start(self, lines: list[Line], sockets: list[socket.socket]) -> subprocess.Popen[bytes]:
        config, errors = self._folder / "nginx.conf", self._folder / "errors"
        # A port that only this nginx holds: it answers once it serves, and hangs up if it ends.
        with listening_socket() as private, errors.open("wb") as log:
            ending = f"server {{ listen {HOST}:{port_of(private)}; return 204; }} }} pid {next(self._numbers)}.pid;"
            config.write_bytes("\n".join([*(line.text for line in lines), ending]).encode(errors="replace"))
            descriptors = [one.fileno() for one in (*sockets, private)]
            probe = socket.create_connection((HOST, port_of(private)), START_SECONDS)
            process = subprocess.Popen(
                [self._program, "-p", self._folder, "-c", config],
                env=os.environ | {"NGINX": "".join(f"{descriptor};" for descriptor in descriptors)},
                pass_fds=descriptors,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        with probe, suppress(OSError):
            probe.sendall(b"GET / HTTP/1.0\r\n\r\n")
            if probe.recv(1024):
                return process
        process.terminate()
        process.wait()
        raise _failure(errors.read_text(encoding="utf-8", errors="replace"), config, lines)


def _failure(output: str, config: Path, lines: list[Line]) -> SandboxError:
    found = re.search(rf"\[emerg\] (?:\d+#\d+: )?(.*?) in {re.escape(str(config))}:(\d+)$", output, re.S | re.M)
    if found and int(found[2]) <= len(lines):
        return RejectedLineError(found[1], lines[int(found[2]) - 1])
    return SandboxError(f"nginx did not start: {output.strip() or 'it gave no reason'}")
