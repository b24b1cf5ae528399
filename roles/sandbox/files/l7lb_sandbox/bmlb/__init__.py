# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Tencent Cloud bare-metal load balancer: API 2.0 and API 3.0 over one state."""

from __future__ import annotations
