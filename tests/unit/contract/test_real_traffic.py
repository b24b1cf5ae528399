# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A client sends requests through nginx without pause, while the modules change the listener under it."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded
from ansible_collections.l7lb.cloud.tests.unit.support.traffic import Client, url_of, with_traffic


@pytest.fixture
def client(cloud):
    """Hosts 1 and 2 serve, tasks take a while, and a new backend is dead for its first seconds."""
    with_traffic(cloud).seed([cloud.checked("a.com", "/", [1, 2])], task_seconds=2)
    cloud.sandbox.set_health("*", "healthy", after=4)
    cloud.clock.sleep(5)
    with Client(url_of(cloud), "a.com", ["/", "/api/orders", "/cart"]) as running:
        # The clock is virtual, so without this a state between two writes could pass with no request in it.
        cloud.sandbox.on_change = lambda: running.next_outcomes(6)
        yield running
        cloud.sandbox.on_change = None


def test_no_request_fails_during_a_swap_a_new_rule_a_drain_and_a_restore(cloud, client, tmp_path):
    assert client.next_outcomes() == {1, 2}

    cloud.apply(rules=[cloud.checked("a.com", "/", [3, 4])])
    assert client.next_outcomes() == {3, 4}

    cloud.apply(rules=[cloud.checked("a.com", "/api", [5])])
    assert client.next_outcomes() == {3, 4, 5}

    host = {"instance_id": cloud.host(3)["instance_id"], "weights_file": tmp_path / "weights.json"}
    succeeded(cloud.run("backend", state="drained", **host))
    assert client.next_outcomes() == {4, 5}

    succeeded(cloud.run("backend", state="serving", wait_healthy=True, **host))
    assert client.next_outcomes() == {3, 4, 5}
    assert client.failures == {}


def test_the_same_client_sees_failures_when_backends_are_unbound_before_others_are_bound(cloud, client):
    cloud.apply(rules=[cloud.checked("a.com", "/", [])], min_serving=0)
    cloud.apply(rules=[cloud.checked("a.com", "/", [3, 4])])
    cloud.clock.sleep(5)
    cloud.sandbox.state()

    assert client.next_outcomes() == {3, 4}
    assert set(client.failures) == {"status 503"}
