# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A sandbox on a free loopback port, and a clock that the sandbox and the modules share and that never sleeps."""

from __future__ import annotations

import datetime
import gc
import ipaddress
import os
import sys
import tempfile
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from hypothesis import HealthCheck, Phase, settings

from ansible_collections.l7lb.cloud.tests.unit.support import sweeps

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "roles" / "sandbox" / "files"))

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("L7LB_EXAMPLES", "25")),
    # Shrinking runs whole modules thousands of times, and the generated cases are small as they are.
    phases=[Phase.explicit, Phase.generate],
    report_multiple_bugs=False,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Here, since ansible-test does not read pyproject.toml.
    config.addinivalue_line("markers", "slow: left out of `make quick`, as every property test is")
    config.addinivalue_line("markers", "sweep: tries more cases under `make sweep`")
    # ansible-test forks for each test, and its loader keeps no bytecode, so every test would compile the plugins anew.
    # The tests need no process of their own: `make quick` and `make coverage` run them without.
    if forking := config.pluginmanager.get_plugin("ansible_forked"):
        config.pluginmanager.unregister(forking)


def pytest_collection_finish():
    # All that is loaded by now stays to the end, so the garbage collector need not look through it again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def startup_cache(tmp_path_factory):
    """Give support/startup/sitecustomize.py a folder for what Ansible's commands can share."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("L7LB_TEST_CACHE", str(tmp_path_factory.mktemp("startup")))
        yield


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    """No keys, profiles, proxies or locks of the machine, and no way to fall back on a vendor's endpoint or metadata."""
    for name in list(os.environ):
        if name.upper().startswith(
            ("TENCENTCLOUD_", "TCCLI_", "TKE_", "UCLOUD_", "XDG_STATE_", "L7LB_STORE")
        ) or name.upper().endswith("_PROXY"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("L7LB_ENDPOINT", "no endpoint was given")
    monkeypatch.setenv("L7LB_METADATA_ENDPOINT", "no metadata endpoint was given")
    monkeypatch.setenv("HOME", str(tmp_path))
    # Not under tmp_path: ansible-core 2.22 opens a socket here, and a socket's path must be short.
    with tempfile.TemporaryDirectory() as locks:
        monkeypatch.setenv("TMPDIR", locks)
        monkeypatch.setenv("L7LB_LOCK_DIR", locks)
        monkeypatch.setattr(tempfile, "tempdir", locks)
        yield


@pytest.fixture
def start_cloud(monkeypatch):
    from ansible_collections.l7lb.cloud.tests.unit.support.cloud import Cloud

    started = []

    def start(api, **how):
        started.append(Cloud(api, monkeypatch, **how))
        return started[-1]

    yield start
    for cloud in started:
        cloud.sandbox.stop()


@pytest.fixture(params=["bmlb2", "bmlb3"])
def bmlb(request, start_cloud):
    return start_cloud(request.param)


@pytest.fixture(params=["bmlb2", "bmlb3", "clb", "ucloud_alb"])
def cloud(request, start_cloud):
    """Every API in turn: what uses this fixture is the contract that all providers keep."""
    return start_cloud(request.param)


@pytest.fixture(params=sweeps.cases(["bmlb3", "clb", "ucloud_alb"], ["bmlb2"]))
def provider_cloud(request, start_cloud):
    """One API of each provider, for costly tests of what BMLB's two APIs share. A full sweep takes both."""
    return start_cloud(request.param)


@pytest.fixture(params=["bmlb3", "clb", "ucloud_alb"])
def real_cloud(request, start_cloud):
    """Every provider in turn, on the real clock, for modules that run in other processes."""
    return start_cloud(request.param, real_time=True)


@pytest.fixture
def certificate(tmp_path):
    """The paths of a self-signed certificate for the loopback address, and of its key."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    now = datetime.datetime.now(datetime.timezone.utc)
    hosts = x509.SubjectAlternativeName([x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), now - day, now + day)
    pem, paths = serialization.Encoding.PEM, (tmp_path / "sandbox.crt", tmp_path / "sandbox.key")
    paths[0].write_bytes(builder.add_extension(hosts, critical=False).sign(key, hashes.SHA256()).public_bytes(pem))
    paths[1].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    return tuple(map(str, paths))
