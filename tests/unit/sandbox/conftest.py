# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A sandbox on HTTPS with a clock that tests move by hand."""

from __future__ import annotations

from types import SimpleNamespace

import pytest
from l7lb_sandbox import Sandbox


@pytest.fixture
def virtual_time():
    return SimpleNamespace(now=0.0)


@pytest.fixture
def https_sandbox(certificate, virtual_time):
    sandbox = Sandbox(certificate=certificate[0], key=certificate[1], clock=lambda: virtual_time.now).start()
    yield sandbox
    sandbox.stop()
