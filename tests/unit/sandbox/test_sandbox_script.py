# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The sandbox as a plain script."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys

import requests

from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT


def test_in_the_background_it_serves_and_holds_none_of_its_callers_pipes():
    reader, writer = os.pipe()
    command = [sys.executable, "-B", ROOT / "roles/sandbox/files/sandbox.py", "--background", "--lifetime", "60"]
    started = json.loads(subprocess.check_output(command, pass_fds=[writer]))
    try:
        os.close(writer)
        os.set_blocking(reader, False)
        assert os.read(reader, 1) == b""
        assert requests.get(f"{started['url']}/_sandbox/state", timeout=30).json()["load_balancers"]
    finally:
        os.close(reader)
        os.kill(started["pid"], signal.SIGTERM)
