# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a module says while it is at work."""

from __future__ import annotations

import json
import re

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._http import journal
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks import channel
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_module
from ansible_collections.l7lb.cloud.tests.unit.support.scenes import name_of, set_health


@pytest.fixture
def heard(tmp_path, monkeypatch):
    path = tmp_path / "journal"
    path.touch()
    monkeypatch.setenv(channel.VARIABLE, str(path))
    # A lock of this very process would not show.
    monkeypatch.setattr(channel, "_is_unlocked", lambda _path: False)
    return lambda: path.read_text().splitlines()


def verbosely(cloud, kind, **options):
    cloud.sandbox.calls.clear()
    return run_module(f"{cloud.provider}_{kind}", cloud.connection | options, verbosity=3)


def test_a_long_run_counts_its_writes_and_knows_the_time_left(bmlb, heard):
    bmlb.seed(task_seconds=2)
    bmlb.apply(rules=[bmlb.rule("a.com", f"/p{number}") for number in range(20)], batch_size=1)
    pattern = r"progress write (\d+) of 20: \w+ for a\.com /p\d+; about (\d+) s left"
    lines = [re.fullmatch(pattern, line) for line in heard()]
    assert len(bmlb.writes) == 20 and 5 <= len(lines) <= 9 and all(lines), heard()
    pace = bmlb.clock.now() / 20
    for line in lines:
        assert int(line[2]) == pytest.approx((21 - int(line[1])) * pace, rel=0.2)


def test_a_short_run_says_nothing(cloud, heard):
    assert cloud.apply(**cloud.rule("a.com", "/", [1]))["changed"] and heard() == []


def test_a_wait_for_health_names_the_backend(cloud, heard):
    cloud.seed([cloud.checked("a.com", "/", [1])])
    set_health(cloud, "dead", 2)
    assert cloud.attempt(**cloud.rule("a.com", "/", [2]), wait_timeout=20)["failed"]
    waits = [line for line in heard() if "waiting for health" in line]
    assert 2 <= len(waits) <= 4 and all(name_of(cloud, 2) in line for line in waits), heard()


def test_the_trace_has_every_call_and_no_secret(cloud, heard, tmp_path):
    certificate = issue("a.com")
    succeeded(verbosely(cloud, "listener", port=8443, certificates=[certificate.save(tmp_path)]))
    calls = [line.split()[2] for line in heard() if line.startswith("trace call ")]
    assert calls == [call["action"] for call in cloud.sandbox.calls] and cloud.writes
    text = "\n".join(heard())
    assert "trace planned: " in text and "trace next is write 1 of " in text
    assert not certificate.shows_key_in(text) and not re.search("sandbox-id|sandbox-secret|Signature", text)


@pytest.mark.parametrize("path", [channel.NO_FILE, "/no/such/folder/journal"])
def test_without_a_file_the_trace_comes_with_the_result(bmlb, monkeypatch, path):
    monkeypatch.setenv(channel.VARIABLE, path)
    assert "plan: nothing to change" in verbosely(bmlb, "forward_rule", listener=443, rules=[])[channel.RESULT_KEY]
    assert channel.RESULT_KEY not in bmlb.apply(rules=[])
    monkeypatch.delenv(channel.VARIABLE)
    assert channel.RESULT_KEY not in verbosely(bmlb, "forward_rule", listener=443, rules=[])


def test_secrets_are_hidden_by_name_and_by_look():
    params = {"Sets": [{"PrivateKey": "a", "Other": "-----BEGIN", "Long": "b" * 201, "Url": "/c"}], "Token": "d"}
    hidden = {"Sets": [{"PrivateKey": "********", "Other": "********", "Long": "********", "Url": "/c"}]}
    assert json.loads(journal.shown_params(params, str)) == hidden | {"Token": "********"}


def test_a_line_stays_one_line():
    lines = []
    with journal.listening({journal.TRACE: lines.append}):
        journal.trace("a\nprogress b\x1b[2J")
    journal.trace("unheard")
    assert lines == ["a progress b [2J"]
