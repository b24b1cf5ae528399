# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A local stand-in for load balancer APIs. It shares no code with the plugins that it tests."""

from __future__ import annotations

from .inputs import SandboxError
from .lifecycle import Sandbox

__all__ = ["Sandbox", "SandboxError"]
