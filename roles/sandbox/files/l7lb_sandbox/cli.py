# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The command line: flags, detaching and the lifetime."""

from __future__ import annotations

import argparse
import json
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from .inputs import SandboxError, seconds
from .lifecycle import Sandbox

BACKGROUND_LIFETIME = 3600


def main() -> int:
    arguments = _parser().parse_args()
    try:
        default_lifetime = BACKGROUND_LIFETIME if arguments.background else 0
        lifetime = seconds(default_lifetime if arguments.lifetime is None else arguments.lifetime, "--lifetime")
        options = dict(_option(text) for text in arguments.option)
        seed = _read_seed(arguments.seed)
        sandbox = Sandbox(seed, options, arguments.certificate, arguments.key, traffic=arguments.traffic)
        if arguments.background:  # an inherited pipe would keep its reader waiting for the whole lifetime
            os.closerange(3, os.sysconf("SC_OPEN_MAX"))
        with ExitStack() as stack:
            if arguments.log:
                log = stack.enter_context(open(arguments.log, "a", encoding="utf-8", buffering=1))
                sandbox.on_call = lambda call: log.write(json.dumps(call) + "\n")
            listening = _detach() if arguments.background else None
            stack.callback(sandbox.start(arguments.port).stop)
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            with suppress(KeyboardInterrupt):
                traffic = sandbox.traffic() if arguments.traffic else {}
                print(json.dumps({"url": sandbox.url, "pid": os.getpid(), **traffic}), flush=True)
                if listening:
                    listening()
                sandbox.wait(min(lifetime, threading.TIMEOUT_MAX) or None)
    except (SandboxError, OSError) as error:
        print(f"sandbox: {error}", file=sys.stderr)
        return 2
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="A stand-in for load balancer APIs, on 127.0.0.1.")
    add = parser.add_argument
    add("--port", type=int, default=0, help="port to listen on (default: a free one)")
    add("--seed", metavar="FILE", help="starting state as JSON; - reads standard input")
    add("--option", metavar="NAME=VALUE", action="append", default=[], help="a behaviour switch; may be repeated")
    add("--certificate", metavar="FILE", help="serve HTTPS with this PEM certificate")
    add("--key", metavar="FILE", help="the certificate's private key")
    add("--traffic", action="store_true", help="also serve the listeners, with nginx from PATH")
    add("--log", metavar="FILE", help="append a JSON line for each API call")
    add("--background", action="store_true", help="detach once listening")
    add(
        "--lifetime",
        metavar="SECONDS",
        type=float,
        help=f"stop after this long; 0 is never (default: {BACKGROUND_LIFETIME} in the background, otherwise 0)",
    )
    return parser


def _option(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise SandboxError(f"--option takes NAME=VALUE, not {text!r}")
    try:
        return name, json.loads(value.lower())
    except ValueError:
        return name, value


def _read_seed(path: str | None) -> object:
    if path is None:
        return None
    try:
        return json.loads(sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes())
    except ValueError as error:
        raise SandboxError(f"the seed is not JSON: {error}") from None


def _detach() -> Callable[[], None]:
    """Go on in a child. The parent exits when the child calls what is returned, or with 2 if it dies first."""
    reader, writer = os.pipe()
    if os.fork():
        os.close(writer)
        sys.exit(0 if os.read(reader, 1) else 2)
    os.close(reader)
    os.setsid()

    def listening() -> None:
        # Whoever started us reads our output to its end.
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in (0, 1, 2):
            os.dup2(nowhere, stream)
        os.write(writer, b".")
        os.close(writer)

    return listening
