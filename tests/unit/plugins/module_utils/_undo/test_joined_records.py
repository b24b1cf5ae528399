# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The tries of one run are joined into one record, from which a rollback works."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import Place
from ansible_collections.l7lb.cloud.plugins.module_utils._undo.record import RunRecord

BOUND = {"backends": [{"ip": "10.0.0.1", "port": 80, "weight": 10}]}
SHORT, LONG = ({"settings": {"session_expire": seconds}} for seconds in (30, 600))
WORK = {
    "created": (None, BOUND),
    "deleted": (BOUND, None),
    "bound": ({}, BOUND),
    "unbound": (BOUND, {}),
    "set": (SHORT, LONG),
}


def record(before, after, done):
    rule = {"domain": "a.com", "url": "/", "before": before, "after": after, "done": done}
    return RunRecord({}, [rule], Place((), "run.json", lambda _path: 1))


@pytest.mark.parametrize(("before", "after"), WORK.values(), ids=WORK)
def test_work_that_an_unfinished_try_was_to_undo_is_still_taken_back(before, after):
    [rule] = record(before, after, done=True).joined(record(after, before, done=False)).rules
    assert (rule["before"], rule["after"]) == (before, after)


@pytest.mark.parametrize(("before", "after"), WORK.values(), ids=WORK)
def test_work_that_a_later_try_has_undone_is_not_taken_back(before, after):
    assert record(before, after, done=True).joined(record(after, before, done=True)).rules == []
