# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which host each service is called at. The hosts are only compared: nothing is sent."""

from __future__ import annotations

import json
from contextlib import closing

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._http.errors import SetupError
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb.provider import PROVIDER as BMLB
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.provider import PROVIDER as CLB
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.tencent.api3_client import auxiliary_endpoint
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.tencent.roles import STS

OPTIONS = {"timeout": 1, "wait_timeout": 1, "validate_certs": True, "region": "ap-beijing"}
FINANCE = {"region": "ap-shanghai-fsi"}


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    monkeypatch.delenv("L7LB_ENDPOINT")
    (tmp_path / ".tccli").mkdir()
    (tmp_path / ".tccli/default.credential").write_text('{"secretId": "id", "secretKey": "key"}')

    def of(provider, options, profile):
        settings = {service: {"endpoint": host} for service, host in profile.items()}
        (tmp_path / ".tccli/default.configure").write_text(json.dumps(settings))
        options = OPTIONS | options
        credentials = provider.credentials(options)
        with closing(provider.connect(options, credentials)) as adapter:
            clients = [adapter.client, adapter._store.client] if provider is CLB else [adapter.client]
        found = [*(client.transport.endpoint for client in clients), auxiliary_endpoint(STS, options, credentials)]
        return " ".join(str(one).removeprefix("https://").replace(".tencentcloudapi.com/", "") for one in found)

    return of


@pytest.mark.parametrize(
    ("provider", "options", "profile", "expected"),
    [
        (CLB, {}, {}, "clb ssl sts"),
        (CLB, FINANCE, {}, "clb.ap-shanghai-fsi ssl sts.ap-shanghai-fsi"),
        (BMLB, FINANCE, {"bmlb": "bmlb.tencentcloudapi.com"}, "bmlb.ap-shanghai-fsi sts.ap-shanghai-fsi"),
        (CLB, {"region": "example.com/-fsi"}, {}, "clb ssl sts"),
        (
            CLB,
            {},
            {"clb": "clb.intl.tencentcloudapi.com", "sts": "sts.example.com"},
            "clb.intl ssl.intl sts.example.com/",
        ),
        (CLB, {}, {"ssl": "ssl.internal.tencentcloudapi.com"}, "clb ssl.internal sts"),
        (CLB, {"secret_id": "a", "secret_key": "b"}, {"clb": "clb.example.com"}, "clb ssl sts"),
        (CLB, {"endpoint": "https://clb.ap-beijing.tencentcloudapi.com"}, {}, "clb.ap-beijing ssl sts"),
        (CLB, {"endpoint": "https://clb.tencentcloudapi.com:443"}, {}, "clb.tencentcloudapi.com:443/ ssl sts"),
        (CLB, {"endpoint": "https://clb.internal.tencentcloudapi.com"}, {}, "clb.internal ssl.internal sts.internal"),
        (CLB, {"endpoint": "https://a.example/tc"}, {"sts": "b.example"}, "a.example/tc a.example/tc a.example/tc"),
        (BMLB, {"api_version": 2}, {}, "bmlb.api.qcloud.com/v2/index.php sts"),
        (BMLB, {"endpoint": "https://bmlb.api.qcloud.com/v2/index.php"}, {}, "bmlb.api.qcloud.com/v2/index.php sts"),
    ],
)
def test_the_host_of_each_service(hosts, provider, options, profile, expected):
    assert hosts(provider, options, profile) == expected


def test_a_bad_endpoint_in_a_profile_is_named(hosts):
    with pytest.raises(SetupError, match=r"the profile's clb\.endpoint must be a URL"):
        hosts(CLB, {}, {"clb": "user@host"})
