# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""For any live state and any valid declaration, under any reading of the API."""

from __future__ import annotations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.l7lb.cloud.tests.unit.support import strategies
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, weights


def agrees(declared, before, live):
    dormant = before and before.get("health_check") is False and not declared.get("health_check")
    for name, value in declared.items():
        if name == "backends":
            assert weights(live) == weights(declared)
        elif name != "state":
            left_alone = dormant and name != "health_check" and "health" in name
            assert live[name] == (before[name] if left_alone else value), name
    for name, value in (before or {}).items():
        if name not in (*declared, "backends", "health_path", "default_domain"):
            assert live[name] == value, f"{name} was not declared, yet changed"
    assert "backends" in declared or weights(live) == weights(before or {})
    return True


def without(entry, *names):
    return {name: value for name, value in entry.items() if name not in names}


@pytest.mark.slow
def test_a_run_converges_as_check_mode_predicted_and_touches_nothing_else(cloud):
    backends = {"backends": strategies.backends(cloud)}
    states = {"state": st.sampled_from(["present", "absent"])}
    anchor = cloud.rule("first.example", "/")

    @given(
        strategies.rule_sets(cloud, backends),
        strategies.rule_sets(cloud, None, backends | states),
        strategies.readings(cloud),
    )
    def holds(live, declared, reading):
        cloud.seed([anchor, *live], others=live, **reading)
        before, elsewhere = cloud.live(), cloud.live(80)
        task = {"rules": declared, "min_serving": 0, "diff": True, "allow": ["held"]}

        predicted = cloud.attempt(**task, check=True, **cloud.keys("-readonly"))
        assert cloud.writes == []
        if predicted.get("failed"):
            assert all("regex wins" in problem["message"] for problem in predicted["problems"]), predicted["msg"]
            assert cloud.refused(**task)["problems"] == predicted["problems"]
            return
        result = cloud.apply(**task)
        assert result["changed"] == bool(cloud.writes)
        for part in ("changed", "summary", "unmanaged", "plan_id", "diff", "moves"):
            assert result[part] == predicted[part], part
        assert result["changes"] == [change | {"status": "done"} for change in predicted["changes"]]

        after = cloud.live()
        for rule in declared:
            key = key_of(rule)
            assert key not in after if rule.get("state") == "absent" else agrees(rule, before.get(key), after[key])
        named = set(map(key_of, declared))
        assert without(after, *named) == without(before, *named)
        assert cloud.live(80) == elsewhere
        assert not cloud.listener().get("empty_domains")
        cloud.quiet(**task)

    holds()


@pytest.mark.slow
def test_an_export_fed_back_with_purge_is_quiet(cloud):
    @given(strategies.rule_sets(cloud, {"backends": strategies.backends(cloud)}), strategies.readings(cloud))
    def holds(live, reading):
        cloud.seed([cloud.rule("first.example", "/"), *live], **reading)
        result = cloud.quiet(rules=cloud.info()["config"], purge=True, purge_scope="listener")
        assert (result["summary"]["unchanged"], result["unmanaged"]) == (len(cloud.live()), [])

    holds()
