# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The conversion of a whole balancer."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.certificates import Certificate
from ansible_collections.l7lb.cloud.plugins.module_utils._model.listeners import Balancer, ListenerRef
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.module_utils._plan.export import ListenerExport
from ansible_collections.l7lb.cloud.plugins.plugin_utils._convert.balancer import TargetOptions, convert_balancer
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.filters import rules_of


def listener(port, *rules, config=None, names=()):
    ref = ListenerRef(Balancer("lb-1", "shop"), f"lbl-{port}", "", port, "https" if names else "http")
    return ListenerExport(ref, rules_of(*rules), config or {}, [Certificate(names=(name,)) for name in names])


def converted(listeners, source="bmlb", target="clb", **given):
    return convert_balancer(
        listeners, source, target, TargetOptions(**dict.fromkeys(TargetOptions._fields) | given), "site"
    )


def files_of(folder, name):
    issued = issue(name)
    (folder / f"{name}.crt").write_text(issued.chain)
    (folder / f"{name}.key").write_text(issued.key)
    return {"cert_file": str(folder / f"{name}.crt"), "key_file": str(folder / f"{name}.key")}


PLAIN = [listener(80, "a.com /"), listener(81, "b.com /")]
SECURE = [listener(443, "a.com /", "b.com /", names=["a.com", "b.com"])]


@pytest.mark.parametrize(
    ("listeners", "given", "words"),
    [
        ([], {}, "has no HTTP or HTTPS listener to migrate"),
        (PLAIN, {"max_rules": "many"}, "port 80.*max_rules: must be a whole number"),
        (PLAIN, {"default_domain": {81: "a.com"}}, "port 81.*'a.com' is not a domain of these rules"),
        (PLAIN, {"default_domain": "c.com"}, "task: default_domain: 'c.com' is not a domain of these rules"),
    ],
)
def test_what_cannot_be_converted_is_refused(listeners, given, words):
    with pytest.raises(RefusalError, match=words):
        converted(listeners, **given)


@pytest.mark.parametrize(("target", "port"), [("bmlb", 81), ("clb", 443)])
def test_a_redirect_that_the_target_cannot_do_leaves_its_listener_out(target, port):
    listeners = [listener(80, config={"redirect_port": port}), listener(81, "a.com ^/")]
    result = converted(listeners, "ucloud_alb", target)
    assert [one["listener"]["port"] for one in result["listeners"]] == [81]
    assert result["findings"][0]["verdict"] == "impossible"
    assert f"It redirects to port {port}, which cannot be done" in result["findings"][0]["reason"]


def test_certificates_for_different_names_get_sni_and_keep_their_whole_paths(tmp_path):
    entries = [files_of(tmp_path, name) for name in ("a.com", "b.com")]
    result = converted(SECURE, certificates=entries)
    assert result["listeners"][0]["listener"] == {
        "port": 443,
        "protocol": "https",
        "sni": True,
        "certificates": entries,
    }
    assert result["findings"][0]["verdict"] == "same"


def test_a_domain_that_loses_its_certificate_is_named(tmp_path):
    finding = converted(SECURE, certificates=[files_of(tmp_path, "a.com")])["findings"][0]
    assert finding["verdict"] == "changed" and "do not cover b.com, as the source's do" in finding["reason"]


def test_a_client_ca_for_a_listener_that_demands_none_is_a_change():
    result = converted(SECURE, certificates=[{"id": "own"}], client_ca={443: {"id": "staff"}})
    assert result["listeners"][0]["listener"]["client_ca"] == {"id": "staff"}
    assert result["findings"][0]["verdict"] == "changed"
    assert "All its domains will demand a certificate" in result["findings"][0]["reason"]
