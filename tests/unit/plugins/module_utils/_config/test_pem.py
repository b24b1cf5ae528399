# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Certificates and keys as people's tools save them."""

from __future__ import annotations

import ssl

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs7, pkcs12

from ansible_collections.l7lb.cloud.plugins.module_utils._config.listeners import read_listener
from ansible_collections.l7lb.cloud.plugins.module_utils._config.pem import describe_stored
from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import TASK, Findings, Place
from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.dialect import CLB
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import PEM, authority, issue

SITE, OTHER = issue("Shop.example.com", "*.example.com"), issue("other.org")
ISSUER, ROOT = SITE.issuer.leaf, authority().leaf


def read(folder, cert, key=None):
    """The certificate, or else the problems in words."""
    entry = {}
    for option, content in (("cert_file", cert), ("key_file", key)):
        if content is not None:
            (folder / option).write_bytes(content if isinstance(content, bytes) else content.encode())
            entry[option] = option
    findings = Findings()
    listener = read_listener(
        CLB, {"port": 443, "certificates": [entry]}, Place(file=str(folder / "site.yml")), findings
    )
    return listener.certificates[0] if listener else "\n".join(map(str, findings.errors))


def key_as(form, encryption=None):
    return SITE.private_key.private_bytes(PEM, form, encryption or serialization.NoEncryption()).decode()


SAVED_AS = {
    "acme.sh, with blank lines": lambda text: "\n" + text.replace("-----\n-----", "-----\n\n-----"),
    "Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "openssl pkcs12": lambda text: text.replace(
        "-----BEGIN", "Bag Attributes\n  friendlyName: Caf\xe9\n-----BEGIN"
    ).encode("latin-1"),
    "a CI variable": lambda text: text.replace("\n", "\\n"),
    "folded by YAML": lambda text: text.replace("\n", " "),
    "no final line break": str.strip,
}


@pytest.mark.parametrize("saved", SAVED_AS.values(), ids=SAVED_AS)
def test_it_reads_like_the_clean_file(tmp_path, saved):
    found = read(tmp_path, saved(SITE.chain), saved(SITE.key))
    assert (found.chain, found.key, found.names) == (SITE.chain, SITE.key, ("shop.example.com", "*.example.com"))
    assert found == read(tmp_path, SITE.chain, SITE.key) and not SITE.shows_key_in(repr(found))


def test_one_file_may_hold_both_and_the_key_stays_out_of_the_chain(tmp_path):
    key = key_as(serialization.PrivateFormat.TraditionalOpenSSL)
    parameters = "-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n"
    found = read(tmp_path, parameters + key + SITE.chain + ROOT)
    assert (found.chain, found.key, found.algorithm) == (SITE.chain + ROOT, key, "ECDSA")


def with_sm2_key(issued):
    """Its certificate on the curve SM2, which the Chinese clouds offer and the cryptography library cannot load."""
    p256, sm2 = bytes.fromhex("2a8648ce3d030107"), bytes.fromhex("2a811ccf5501822d")
    return ssl.DER_cert_to_PEM_cert(issued.der.replace(p256, sm2))


def test_a_stored_certificate_with_an_sm2_key_is_described_as_such():
    stored = describe_stored("ssl-1", with_sm2_key(OTHER))
    assert (stored.id, stored.names, stored.algorithm, len(stored.fingerprint)) == ("ssl-1", ("other.org",), "SM2", 64)


def test_an_issuer_with_an_unknown_kind_of_key_is_known_by_its_name(tmp_path):
    chain = SITE.leaf + with_sm2_key(SITE.issuer)
    assert read(tmp_path, chain, SITE.key).chain == chain


_KEY_DER = ssl.PEM_cert_to_DER_cert(SITE.key.replace("PRIVATE KEY", "CERTIFICATE"))
SM2_KEY = ssl.DER_cert_to_PEM_cert(
    _KEY_DER.replace(bytes.fromhex("2a8648ce3d030107"), bytes.fromhex("2a811ccf5501822d"))
).replace("CERTIFICATE", "PRIVATE KEY")
LOCKED = serialization.BestAvailableEncryption(b"passphrase")
REFUSED = {
    "wrong key": (SITE.chain, OTHER.key, "the key does not fit the certificate for shop.example.com"),
    "unknown kind of key": (with_sm2_key(SITE), SITE.key, "the key does not fit"),
    "leaf last": (ISSUER + SITE.leaf, SITE.key, "the key's certificate is number 2"),
    "root before its intermediate": (SITE.leaf + ROOT + ISSUER, SITE.key, "is not issued by the next, CN=Test root"),
    "a namesake of the issuer": (SITE.leaf + authority("Test intermediate").leaf, SITE.key, "out of order"),
    "cut off": (SITE.chain[:-100], SITE.key, "ends in the middle"),
    "damaged": (SITE.leaf[:100] + SITE.leaf[110:], SITE.key, "damaged certificate"),
    "damaged key": (SITE.chain, SITE.key[:40] + SITE.key[50:], "damaged private key"),
    "swapped": (SITE.key, SITE.chain, "holds no private key"),
    "trusted": (SITE.leaf.replace(" CERT", " TRUSTED CERT"), SITE.key, "holds a TRUSTED CERTIFICATE"),
    "SM2 key": (SITE.chain, SM2_KEY, "holds an SM2 key"),
    "key alone": (SITE.key, None, "no certificate"),
    "two keys": (SITE.chain, SITE.key + OTHER.key, "2 private keys"),
    "DER": (SITE.der, SITE.key, "openssl x509 -inform der"),
    "PFX": (
        pkcs12.serialize_key_and_certificates(b"", SITE.private_key, SITE.certificate, None, LOCKED),
        SITE.key,
        "openssl pkcs12",
    ),
    "PKCS#7": (pkcs7.serialize_certificates([SITE.certificate], PEM), SITE.key, "openssl pkcs7"),
    "passphrase": (SITE.chain, key_as(serialization.PrivateFormat.PKCS8, LOCKED), "openssl pkey"),
    "old passphrase": (SITE.chain, key_as(serialization.PrivateFormat.TraditionalOpenSSL, LOCKED), "passphrase"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_wrong_is_named_and_no_key_is_quoted(tmp_path, name):
    cert, key, words = REFUSED[name]
    message = read(tmp_path, cert, key)
    assert words in message and "certificates[0]" in message and not SITE.shows_key_in(message)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"certificates": []}, "is empty"),
        ({"certificates": [{"id": "a", "key": SITE.key}]}, "needs exactly one of"),
        ({"certificates": [{"cert_file": SITE.chain, "key_file": SITE.key}]}, "Text in PEM goes in cert or key"),
        ({"certificates": [{"cert_file": "no/such.pem"}]}, "A relative path starts at"),
        ({"certificates": [SITE.key]}, "not a private key"),
        ({"certificates": [{"id": SITE.key}]}, "a private key contains"),
        ({"client_ca": True}, "must be false, or a mapping"),
    ],
)
def test_bad_options(given, words):
    findings = Findings()
    assert read_listener(CLB, {"port": 443} | given, TASK, findings) is None
    assert words in str(findings.errors) and not SITE.shows_key_in(str(findings.errors))
