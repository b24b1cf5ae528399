# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A rules file as people save or type it."""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._config import documents as document
from ansible_collections.l7lb.cloud.plugins.module_utils._config import documents as tree
from ansible_collections.l7lb.cloud.plugins.module_utils._config import rules as validator
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT

CLEAN = """\
defaults:
  health_check: true
  session_expire: 900
rules:
  - domain: a.com
    url: /
    balance_mode: ip_hash
    backends:
      - {instance_id: cpm-00000001, port: 8080}
  - domain: a.com
    url: '~*\\.png$'
    session_expire: 0
"""
ANCHORED = """\
version: 1
x-site: &site {domain: a.com, health_check: on}
x-sticky: &sticky {session_expire: 900, health_check: no}
x-web: &web [{instance_id: cpm-00000001, port: 8080}]
rules:
  - {<<: [*site, *sticky], url: /, balance_mode: ip_hash, backends: *web}
  - {url: ~*\\.png$, <<: *site, session_expire: 0, health_path: ~}
"""
FIRST = {
    "domain": "a.com",
    "url": "/",
    "balance_mode": "ip_hash",
    "backends": [{"instance_id": "cpm-00000001", "port": 8080}],
}
SECOND = {"domain": "a.com", "url": r"~*\.png$", "session_expire": 0}
AS_JSON = json.dumps({"defaults": {"health_check": True, "session_expire": 900}, "rules": [FIRST, SECOND]}, indent="\t")


@pytest.fixture
def bmlb(start_cloud):
    return start_cloud("bmlb2")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="rules.yml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cr": CLEAN.replace("\n", "\r"),
    "markers": f"# shop\n---\n{CLEAN}---\n# the end\n",
    "quoted": CLEAN.replace("900", "'900'").replace("true", '"True"').replace("8080", "!!str 8080"),
    "leading zero": CLEAN.replace("900", "0900"),
    "letter case": CLEAN.replace("ip_hash", "IP_HASH").replace("true", "YES"),
    "empty entries": CLEAN.replace("rules:\n", "expect:\nrules:\n  -\n  - {}\n") + "    health_path:\n",
    "anchors": ANCHORED,
    "json": AS_JSON,
    "json in utf-16": AS_JSON.replace("900", "900.0").encode("utf-16"),
    "flow style": AS_JSON.replace('"rules"', "rules").replace("\t", " "),
}


@pytest.mark.parametrize("form", SAME)
def test_it_gives_the_same_result_as_a_clean_one(bmlb, saved, form):
    expected = bmlb.apply(rules=[FIRST, SECOND], health_check=True, session_expire=900, check=True)["changes"]
    assert bmlb.apply(src=saved(SAME[form]), check=True)["changes"] == expected


def test_a_rules_value_beats_the_files_defaults_which_beat_the_tasks(bmlb, saved):
    bmlb.apply(src=saved(CLEAN), session_expire=60, health_interval=20)
    assert [(rule["session_expire"], rule["health_interval"]) for rule in bmlb.live().values()] == [(0, 20), (900, 20)]


AMBIGUOUS = [
    ((CLEAN + "# caf\u00e9\n").encode("latin-1"), 13, "Save it as UTF-8"),
    ((CLEAN + "# \u5546\u5e97\n").encode("gbk"), 13, "Save it as UTF-8"),
    (CLEAN + "    url: /b\n", 13, "repeats the key 'url' of line 11"),
    (CLEAN + "rules: []\n", 13, "repeats the key 'rules' of line 4"),
    (CLEAN + "    helth_path: /b\n", 13, "Did you mean 'health_path'?"),
    (CLEAN.replace("defaults", "default"), 1, "Did you mean 'defaults'?"),
    (CLEAN.replace("port: 8080", "port: http"), 9, "backends[0].port"),
    (CLEAN.replace("900", "9"), 3, "defaults: session_expire"),
    (CLEAN + "---\n- domain: b.com\n", 14, "second document"),
    (CLEAN.replace("url: /\n", "url: ~\n"), 6, "unquoted ~"),
    (CLEAN + "  - domain: *.a.com\n", 13, "'*' in quotes"),
    (CLEAN + "  - domain: *shop\n", 13, "no finished anchor"),
    (CLEAN + "  - domain: {{ name }}\n", 13, "not rendered"),
    (CLEAN + '  - url: "~\\d"\n', 13, "single quotes"),
    (CLEAN + "\t- domain: b.com\n", 13, "not tabs"),
    (CLEAN + "  - domain: b.com\n    url:/x\n  - domain: c.com\n", 14, "not valid YAML"),
    (CLEAN.replace("domain: a.com", "domain:\u00a0a.com", 1), 5, "non-breaking"),
    (CLEAN.replace("    url: /\n", "\u3000\u3000url: /\n"), 6, "wide space"),
    (f"The rules:\n```yaml\n{CLEAN}```\n", 2, "code fence"),
    (CLEAN + "  - domain: !vault x\n", 13, "the tag '!vault'"),
    (CLEAN + "  - {<<: 5}\n", 13, "takes a mapping"),
    (CLEAN + "# \x07\n", 13, "control character"),
    (CLEAN + "  - {domain: A.com., url: /}\n", 13, "rules.yml line 5, rules[0]"),
    (ANCHORED.replace("900", "9"), 3, "rules[0]: session_expire"),
    (CLEAN + "version: 3\n", 13, "Upgrade the collection"),
    ("$ANSIBLE_VAULT;1.1;AES256\n6162\n", 1, "include_vars"),
    ("rules:\n  domain: a.com\n", 1, "starts with '-'"),
    ("a.com /\n", 1, "must be a list of rules"),
    ('[\n{"domain": "a.com",\n "url": "/", "url": "/b"}]', 3, "repeats the key 'url'"),
    (
        '[{"domain": "a.com", "url": "/\\u0061"},\n{"domain": "a.com", "url": null,\n "health_num": 1}]',
        3,
        "[1]: health_num",
    ),
]


@pytest.mark.parametrize(("content", "line", "words"), AMBIGUOUS)
def test_what_is_ambiguous_is_refused_with_its_cause_and_line(bmlb, saved, content, line, words):
    path = saved(content)
    message = bmlb.refused(src=path)["msg"]
    assert f"{path} line {line}" in message and words in message


@pytest.mark.parametrize(
    ("content", "words"),
    [('[\n{"domain": "a.com",}]', "no comments"), ("\n// shop\n[]", "no comments"), ("[]\n[]", "second document")],
)
def test_broken_json_is_not_taken_for_yaml(bmlb, saved, content, words):
    message = bmlb.refused(src=saved(content, "rules.json"))["msg"]
    assert "line 2: is not valid JSON" in message and words in message


def test_a_path_that_is_no_file(bmlb, tmp_path):
    assert "relative path starts at" in bmlb.refused(src="no-such-rules.yml")["msg"]
    assert "has no rules file" in bmlb.refused(src=tmp_path)["msg"]


def alias_bomb():
    levels = [f"x-{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]" for n in range(1, 12)]
    return "\n".join(["x-0: &a0 [1]", *levels, "rules: *a11"])


PAST_THE_LIMITS = {
    "size": (lambda: "#" * (33 << 20), "larger than 32 MiB"),
    "aliases": (alias_bomb, "more than 2,000,000 values"),
    "json values": (lambda: "[" + "[]," * 8_000_000 + "[]]", "more than 2,000,000 values"),
    "json depth": (lambda: "[" * 500_000 + "]" * 500_000, "nested more than 20"),
    "json depth that parses": (lambda: "[" * 100 + "]" * 100, "nested more than 20"),
    "yaml depth": (lambda: "- " * 500_000, "nested more than 20"),
    "entries": (lambda: "[" + "1," * 60_000 + "1]", "more than 50,000 entries"),
    "digits": (lambda: '[{"domain": "a.com", "url": "/", "health_num": ' + "9" * 5_000_000 + "}]", "whole number"),
}


def cap_memory_and_cpu():
    resource.setrlimit(resource.RLIMIT_AS, (512 << 20, 512 << 20))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.parametrize("kind", PAST_THE_LIMITS)
def test_a_file_past_the_limits_is_refused_under_a_cap_on_memory_and_cpu(saved, kind):
    make, words = PAST_THE_LIMITS[kind]
    arguments = {"load_balancer": "shop", "listener": 443, "src": str(saved(make())), "_ansible_no_log": True}
    finished = subprocess.run(
        [sys.executable, "-m", "ansible_collections.l7lb.cloud.plugins.modules.bmlb_forward_rule"],
        input=json.dumps({"ANSIBLE_MODULE_ARGS": arguments}).encode(),
        env={"PYTHONPATH": str(ROOT.parents[2]), "PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=cap_memory_and_cpu,
        capture_output=True,
        check=False,
    )
    assert words in json.loads(finished.stdout)["msg"]


def test_nesting_has_a_limit(bmlb, saved):
    assert "nested more than 20 levels deep" in bmlb.refused(src=saved("rules: " + "[" * 25 + "]" * 25))["msg"]


def test_a_wrong_file_of_great_size_is_not_parsed(bmlb, saved):
    path = saved("")
    os.truncate(path, document.MAX_BYTES + 1)
    assert "is larger than 32 MiB" in bmlb.refused(src=path)["msg"]


def test_json_that_could_not_be_read_again_is_not_saved():
    with pytest.raises(tree.BadFileError, match="is larger than 32 MiB"):
        document.check_readable_json(" " * document.MAX_BYTES + "[]")
    with pytest.raises(tree.BadFileError, match="holds more than 2,000,000 values"):
        document.check_readable_json("[" + "0," * tree.MAX_VALUES + "0]")


def test_the_values_of_yaml_have_a_limit(bmlb, saved, monkeypatch):
    monkeypatch.setattr(tree, "MAX_VALUES", 5)
    assert tree.TOO_MANY_VALUES in bmlb.refused(src=saved(CLEAN))["msg"]


def test_the_rules_of_a_file_have_a_limit(bmlb, saved, monkeypatch):
    monkeypatch.setattr(validator, "_MAX_RULES", 1)
    assert "has more than 1 entries" in bmlb.refused(src=saved(CLEAN))["msg"]


def test_the_merge_sign_as_a_value_is_plain_text(bmlb, saved):
    assert "'<<'" in bmlb.refused(src=saved(CLEAN.replace("ip_hash", "<<")))["msg"]
