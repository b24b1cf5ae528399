# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Every field that the vendors' SDKs can write on a listener, a domain or a rule is sent by some task, or listed here."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.specs.test_against_sdk_models import SETTINGS, shape_of
from ansible_collections.l7lb.cloud.tests.unit.specs.test_ucloud_listener_models import LIMITS, PROBE
from ansible_collections.l7lb.cloud.tests.unit.specs.test_ucloud_listener_models import SETTINGS as UCLOUD_LISTENER
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import authority, issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded

# The actions that write each kind of object.
ACTIONS = {
    "bmlb3": {"listener": "CreateL7Listeners ModifyL7Listener", "rule": "CreateL7Rules ModifyL7Locations"},
    "clb": {"listener": "CreateListener ModifyListener", "rule": "CreateRule ModifyRule ModifyDomainAttributes"},
    "ucloud_alb": {"listener": "CreateListener UpdateListenerAttribute", "rule": "CreateRule UpdateRuleAttribute"},
}
# The lists in which a batch holds its objects.
BATCHES = ("ListenerSet", "RuleSet", "Rules")
INLINE = "uploads a certificate inline, where the collection uploads first and binds by id"
KEPT = "is kept by every update, and named by an export"
LAYER_4 = "is for layer 4 only"
CONNECTION = "belongs to the connection"
PEM_FIELDS = ("CertName", "CertContent", "CertKey", "CertCaName", "CertCaContent")
CLB_INLINE = " ".join(
    [*(f"Certificate.{name}" for name in PEM_FIELDS), *(f"MultiCertInfo.CertList.{name}" for name in PEM_FIELDS[:3])]
)
CLB_OPTIONAL = "Certificate.SSLVerifyClient MultiCertInfo.SSLVerifyClient"
# Why no setting stands for a field. A name covers all that is nested in it.
NOT_MODELLED = {
    ("bmlb3", "listener"): {INLINE: " ".join(PEM_FIELDS), KEPT: "Bandwidth"},
    ("bmlb3", "rule"): {},
    ("clb", "listener"): {
        INLINE: CLB_INLINE,
        KEPT: f"KeepaliveEnable SnatEnable H2cSwitch DataCompressMode {CLB_OPTIONAL}",
        LAYER_4: "HealthCheck SessionExpireTime Scheduler TargetType SessionType EndPort FullEndPorts "
        "DeregisterTargetRst MaxConn MaxCps IdleConnectTimeout ProxyProtocol SslCloseSwitch RescheduleTargetZeroWeight "
        "RescheduleUnhealthy RescheduleExpandTarget RescheduleStartTime RescheduleInterval",
    },
    ("clb", "rule"): {
        INLINE: CLB_INLINE,
        KEPT: f"CookieName OAuth TrpcCallee TrpcFunc TargetType Domains NewDomains {CLB_OPTIONAL}",
        LAYER_4: "HealthCheck.ContextType HealthCheck.SendContext HealthCheck.RecvContext HealthCheck.HttpVersion",
        "renames a domain or moves the default, and holds no state": "NewDomain NewDefaultServerDomain",
    },
    ("ucloud_alb", "listener"): {
        CONNECTION: "Region ProjectId",
        KEPT: "Remark HealthCheckConfig.Port HealthCheckConfig.HTTPVersion",
    },
    ("ucloud_alb", "rule"): {
        CONNECTION: "Region ProjectId",
        KEPT: "RuleActions.ProxyBufferingConfig RuleActions.BackendConnectionConfig",
    },
}


def paths(value, above=()):
    """The dotted name of each plain field in a request, or in the shape of one."""
    if isinstance(value, list):
        return {path for item in value for path in paths(item, above)}
    if isinstance(value, dict):
        return {path for name, item in value.items() for path in paths(item, (*above, name.rstrip("*")))}
    return {".".join(name for name in above if name not in BATCHES)}


def tasks(cloud):
    """Tasks that between them state every setting."""
    rsa, ecdsa = (issue("a.com", "b.com", with_rsa=with_rsa).entry for with_rsa in (True, False))
    mutual = {"client_ca": {"cert": authority().chain}}
    rule = cloud.checked("a.com", "/", [1], **SETTINGS[cloud.api])
    if cloud.api == "ucloud_alb":
        yield "listener", {"port": 8443, "certificates": [rsa], **UCLOUD_LISTENER, **PROBE, **LIMITS}
        yield "listener", {"port": 80, "redirect_port": 8443}
        yield "forward_rule", {"listener": 8443, **rule}
        yield (
            "forward_rule",
            {"listener": 8443, **cloud.rule("a.com", "/", fixed_response={"status": 200, "body": "up"})},
        )
        return
    yield "listener", {"port": 8443, "name": "new", "certificates": [rsa], **mutual}
    if cloud.api == "bmlb3":
        yield "listener", {"port": 8443, "http2": True}
    else:
        yield "listener", {"port": 8443, "name": "renamed", "certificates": [rsa, ecdsa]}
        yield "listener", {"port": 8444, "sni": True, "certificates": [rsa]}
        for domain, certificates in (("a.com", [rsa]), ("b.com", [rsa, ecdsa])):
            yield (
                "forward_rule",
                {"listener": 8444, **cloud.rule(domain, "/", backend_protocol="GRPC", health_grpc_codes="0")},
            )
            yield "listener", {"port": 8444, "certificates": certificates, **mutual}
        rule |= {"health_type": "TCP", "health_port": 81, "health_source": "reserved_range", "quic": True}
        rule |= {"balance_mode": "wrr", "default_domain": True}
    yield "forward_rule", {"listener": 8443, **rule, "health_path": "/up"}
    yield "forward_rule", {"listener": 8443, **cloud.rule("a.com", "/", session_expire=90)}


@pytest.mark.parametrize("api", ACTIONS)
def test_each_writable_field_is_modelled_or_listed_with_a_reason(start_cloud, api):
    cloud, calls = start_cloud(api), []
    for kind, options in tasks(cloud):
        succeeded(cloud.run(kind, **options))
        calls += cloud.sandbox.calls
    for kind, names in ACTIONS[api].items():
        writable = paths([shape_of(api, f"{action}Request") for action in names.split()])
        sent = paths([call["params"] for call in calls if call["action"] in names.split()])
        listed = " ".join(NOT_MODELLED[api, kind].values()).split()
        covered = {name: {path for path in writable if f"{path}.".startswith(f"{name}.")} for name in listed}
        assert [name for name in listed if not covered[name]] == [], "the SDK has no such field"
        assert writable - sent - set().union(*covered.values()) == set(), kind
