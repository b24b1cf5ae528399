# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""UCloud ALB as a provider."""

from __future__ import annotations

from .._client.credentials import Credentials, environment
from .._client.transport import Endpoint
from .._client.ucloud import UcloudApi
from .._client.ucloud_credentials import ucloud_credentials
from .._rules.dialects.ucloud_alb import UCLOUD_ALB
from .adapter import Adapter
from .provider import Options, Provider, given_endpoint, open_transport
from .ucloud_alb import UcloudAlbAdapter

_ENDPOINT = "https://api.ucloud.cn"
_OPTIONS = {
    "public_key": {"type": "str", "no_log": True},
    "private_key": {"type": "str", "no_log": True},
    "project_id": {"type": "str", "no_log": False},
}


def _connect(options: Options, credentials: Credentials) -> Adapter:
    usual = environment("UCLOUD_API_BASE_URL") or credentials.endpoint or _ENDPOINT
    transport = open_transport(options, given_endpoint(options) or Endpoint.parse(usual))
    return UcloudAlbAdapter(UcloudApi(transport, options["wait_timeout"], credentials))


PROVIDER = Provider(UCLOUD_ALB, _OPTIONS, ucloud_credentials, _connect)
