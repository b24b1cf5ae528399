# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The protocols and services that the sandbox offers. Adding one takes a line here."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from .bmlb.service import Bmlb
from .clb.service import Clb
from .fronts.tencent_api2 import TencentApi2
from .fronts.tencent_api3 import TencentApi3
from .fronts.ucloud import Ucloud
from .keys import Key
from .plugin import Context, Front, Service
from .ucloud_alb.service import UcloudAlb

# The first front that claims a request gets it.
FRONTS: tuple[Callable[[Mapping[str, Key]], Front], ...] = (TencentApi2, TencentApi3, Ucloud)

# By the seed's name for the provider.
SERVICES: Mapping[str, Callable[[Context], Service]] = {"bmlb": Bmlb, "ucloud_alb": UcloudAlb, "clb": Clb}
