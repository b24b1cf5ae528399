# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the modules send and what the sandbox answers, held against the models in the vendors' SDKs."""

from __future__ import annotations

import json
import re

import pytest
from tencentcloud.bmlb.v20180625 import errorcodes as bmlb_codes
from tencentcloud.bmlb.v20180625 import models as bmlb_models
from tencentcloud.clb.v20180317 import errorcodes as clb_codes
from tencentcloud.clb.v20180317 import models as clb_models
from ucloud.services.ulb.schemas import apis as ucloud_models

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.tencent.api3_client import CODES
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT

ADAPTERS = {
    "bmlb3": ["bmlb/api3.py"],
    "clb": ["clb/adapter.py"],
    "ucloud_alb": ["ucloud_alb/adapter.py", "ucloud_alb/wire.py"],
}
SCALARS = {"str": str, "int": int, "bool": bool, "float": float}
FORM_TEXTS = {str: "(?s).+", int: "-?[0-9]+", bool: "true|false"}
# The vendor's page of common error codes, which the SDKs repeat only in part.
COMMON_CODES = (
    "ActionOffline AuthFailure.InvalidAuthorization AuthFailure.InvalidSecretId AuthFailure.MFAFailure "
    "AuthFailure.SecretIdNotFound AuthFailure.SignatureExpire AuthFailure.SignatureFailure AuthFailure.TokenFailure "
    "AuthFailure.UnauthorizedOperation DryRunOperation InvalidAction InvalidRequest IpInBlacklist IpNotInWhitelist "
    "NoSuchProduct NoSuchVersion RequestLimitExceeded RequestSizeLimitExceeded ResourceUnavailable "
    "ResponseSizeLimitExceeded ServiceUnavailable UnknownParameter UnsupportedProtocol UnsupportedRegion"
)
PROBE = {"health_interval": 9, "healthy_threshold": 4, "unhealthy_threshold": 6, "health_codes": ["2xx", "4xx"]}
SETTINGS = {
    "bmlb3": PROBE | {"balance_mode": "ip_hash", "session_expire": 60},
    "clb": PROBE | {"health_method": "GET", "health_timeout": 3, "backend_protocol": "HTTPS", "http2": True},
    "ucloud_alb": {
        "insert_headers": [{"name": "X-From", "system": "ClientSrcIp"}],
        "remove_headers": ["X-Real-IP"],
        "cors": {
            "allow_origins": ["*"],
            "allow_headers": ["X-In"],
            "expose_headers": ["X-Out"],
            "allow_methods": ["GET"],
            "allow_credentials": False,
            "max_age": 0,
        },
    },
}


def tencent_shape(models, kind):
    """A shape is a scalar type, [shape] or {name: shape}; a required name ends in '*'. Tencent's SDKs mark none."""
    if kind.startswith("list of "):
        return [tencent_shape(models, kind.removeprefix("list of "))]
    if kind in SCALARS:
        return SCALARS[kind]
    model = getattr(models, kind.rpartition(".")[2].rstrip("`"))
    members = re.findall(r":type (\w+): (.+)", model.__init__.__doc__ or "")
    return {name: tencent_shape(models, inner.replace(" non-negative", "")) for name, inner in members}


def ucloud_shape(field):
    if hasattr(field, "fields"):
        return {name + "*" * inner.required: ucloud_shape(inner) for name, inner in field.fields.items()}
    return [ucloud_shape(field.item)] if hasattr(field, "item") else SCALARS[type(field).__name__.lower()]


def shape_of(api, name):
    """None if the SDK has no such model."""
    if api == "ucloud_alb":
        schema = getattr(ucloud_models, f"{name}Schema", None)
        return schema and ucloud_shape(schema())
    models = clb_models if api == "clb" else bmlb_models
    return tencent_shape(models, name) if hasattr(models, name) else None


def faults(value, shape, where, form=False, nullable=False):
    if isinstance(shape, dict) and isinstance(value, dict):
        yield from (f"{where}.{name} is missing" for name in shape if name[-1] == "*" and name[:-1] not in value)
        for name, item in value.items():
            inner = shape.get(name, shape.get(f"{name}*"))
            unknown = [f"{where}.{name} is unknown"]
            yield from unknown if inner is None else faults(item, inner, f"{where}.{name}", form, nullable)
    elif isinstance(shape, list) and isinstance(value, list):
        for item in value:
            yield from faults(item, shape[0], f"{where}[]", form, nullable)
    elif form and isinstance(shape, type) and isinstance(value, str):
        if not re.fullmatch(FORM_TEXTS[shape], value):
            yield f"{where} is {value!r}"
    elif value.__class__ is not shape and not (nullable and value is None):
        yield f"{where} has the type {value.__class__.__name__}"


def mixed_run(cloud, weights_file):
    with_sni = {"certificate_id": "Cert0000"} if cloud.api == "clb" else {}
    cloud.seed([cloud.checked("old.com", "/", [1], **with_sni)])
    if with_sni:
        stored = [{"provider": "clb", "id": f"Cert000{n}", **issue("a.com", days=90 * n).entry} for n in (1, 2)]
        cloud.sandbox.edit({"load_balancers": [], "certificates": stored})
    project = {"project_id": "org-demo"} if cloud.api == "ucloud_alb" else {}
    by_ip = {"ip": "10.0.0.7", "port": 80}
    first = cloud.checked("a.com", "/", [1, 2, by_ip], **SETTINGS[cloud.api])
    second = cloud.checked("a.com", "/b", [2])
    own, own_later = {
        "bmlb3": ({}, {"health_check": False}),
        "clb": ({"default_domain": True, "certificate_id": "Cert0001"}, {"certificate_id": "Cert0002"}),
        "ucloud_alb": ({"skip_when_empty": False}, {"match_mode": "wildcard"}),
    }[cloud.api]
    later = first | cloud.tuned(1) | own_later | {"backends": [cloud.host(1, weight=7), cloud.host(3)]}
    answering = [{"url": "^/gone", "fixed_response": {"status": 410, "body": "gone"}}] if project else []
    cloud.apply(rules=[first | own], **project)
    cloud.apply(rules=[first, second, *answering], **project)
    cloud.apply(rules=[later], purge=True, purge_scope="listener", **project)
    host = {
        "instance_id": cloud.host(3)["instance_id"],
        "load_balancer": cloud.sandbox.state()["load_balancers"][0]["id"],
    }
    for state in ("drained", "serving"):
        succeeded(cloud.run("backend", state=state, weights_file=weights_file, **host, **project))
    succeeded(cloud.run("backend", state="absent", **host, **project))


def clb_batch_run(cloud):
    cloud.seed([cloud.checked("a.com", path, [1, 2]) for path in ("/", "/b")])
    backends = [cloud.host(1, weight=7), {"ip": "10.0.0.7", "port": 80}]
    cloud.apply(rules=[cloud.checked("a.com", path, backends) for path in ("/", "/b")])
    for change in ({"redirect": {"listener": 443}}, {"state": "absent"}):
        cloud.apply(domain="a.com", url="/", listener=80, **change)


def bmlb_listener_run(cloud):
    layout = cloud.layout(listener={"bandwidth": 100, "certificates": ["old"]})
    cloud.sandbox.reset(layout | {"certificates": [{"id": "old", **issue("a.com").entry}]})
    mutual = {"certificates": [issue("a.com").entry], "client_ca": {"cert": authority().leaf}, "http2": True}
    for options in ({"port": 8443, **mutual}, {"port": 443, **mutual}, {"port": 8443, "state": "absent"}):
        succeeded(cloud.run("listener", **options))


@pytest.fixture(params=ADAPTERS)
def traffic(request, start_cloud, tmp_path):
    """An API's name, and the action, parameters and reply of each call of a mixed run."""
    cloud, calls = start_cloud(request.param), []
    honest = cloud.sandbox.answer

    def answer(sent):
        reply, call = honest(sent), cloud.sandbox.calls[-1]
        params = (
            call["params"] | {"Region": sent.form()["Region"]} if cloud.api == "ucloud_alb" else json.loads(sent.body)
        )
        # The store of certificates has an SDK, and a test, of its own.
        if call["action"] != "DescribeCertificates":
            calls.append((call["action"], params, json.loads(reply.body)))
        return reply

    cloud.sandbox.answer = answer
    mixed_run(cloud, tmp_path / "weights.json")
    if cloud.api == "bmlb3":
        bmlb_listener_run(cloud)
    if cloud.api == "clb":
        clb_batch_run(cloud)
    return cloud.api, calls


def test_every_action_of_the_adapter_is_sent_as_the_sdk_declares_it(traffic):
    api, calls = traffic
    folder = ROOT / "plugins" / "module_utils" / "_providers"
    source = "".join((folder / name).read_text(encoding="utf-8") for name in ADAPTERS[api])
    known = {name for name in re.findall(r'"([A-Z]\w+)"', source) if shape_of(api, f"{name}Request") is not None}
    assert {call[0] for call in calls} == known
    found = set()
    for action, params, _reply in calls:
        found.update(faults(params, shape_of(api, f"{action}Request"), action, form=api == "ucloud_alb"))
    assert found == set()


def test_the_sandbox_answers_as_the_sdk_declares(traffic):
    api, calls = traffic
    found = set()
    for action, _params, reply in calls:
        envelope = {"Action": str, "RetCode": int} if api == "ucloud_alb" else {}
        shape = shape_of(api, f"{action}Response") | envelope
        found.update(faults(reply.get("Response", reply), shape, action, nullable=True))
    # The vendor's examples give these as numbers, against its own models.
    numbered = (
        ("CreateL7Rules", "ModifyL7Locations", "DeleteL7Rules", "DeleteL7Domains", "DeleteListeners")
        if api == "bmlb3"
        else ()
    )
    assert found == {f"{action}.TaskId has the type int" for action in numbered}


def test_every_listed_code_of_api_3_is_one_of_the_vendors():
    declared = {value for codes in (bmlb_codes, clb_codes) for name, value in vars(codes).items() if name.isupper()}
    assert CODES.keys() - declared - set(COMMON_CODES.split()) == set()
