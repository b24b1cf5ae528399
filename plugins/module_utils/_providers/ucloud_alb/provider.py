# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Connects to UCloud ALB."""

from __future__ import annotations

from ..._apply.adapter import Adapter
from ..._http.credentials import Credentials, first_env
from ..._http.transport import Endpoint
from ..provider import Options, Provider, given_endpoint, open_transport
from .adapter import UcloudAlbAdapter
from .client import UcloudClient, ucloud_credentials
from .dialect import UCLOUD_ALB

_ENDPOINT = "https://api.ucloud.cn"
_OPTIONS = {
    "public_key": {"type": "str", "no_log": True},
    "private_key": {"type": "str", "no_log": True},
    "project_id": {"type": "str", "no_log": False},
}


def _connect(options: Options, credentials: Credentials) -> Adapter:
    default_url = first_env("UCLOUD_API_BASE_URL") or credentials.endpoint or _ENDPOINT
    transport = open_transport(options, given_endpoint(options) or Endpoint.parse(default_url))
    return UcloudAlbAdapter(UcloudClient(transport, options["wait_timeout"], credentials))


PROVIDER = Provider(UCLOUD_ALB, _OPTIONS, ucloud_credentials, _connect)
