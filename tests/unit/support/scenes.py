# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Short ways to stage what happens beside a run: dying hosts, a colleague, a second controller, a kill."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.tests.unit.support.cloud import key_of, weights


class Killed(BaseException):
    """The process ends here, with no chance to tidy up."""


def name_of(cloud, number):
    return cloud.host(number)["instance_id"]


def set_health(cloud, health, *numbers, after=0):
    for number in numbers:
        cloud.sandbox.set_health(name_of(cloud, number), health, after)


def backends_of(cloud, path="/", domain="a.com", port=443):
    return cloud.live(port)[key_of(cloud.rule(domain, path))]["backends"]


def bound(cloud, *where, **more):
    """The numbers of a rule's hosts."""
    return {int(host[-8:]) for host, _port in weights({"backends": backends_of(cloud, *where, **more)})}


def in_rotation(cloud, *where, **more):
    """The weights of a rule's hosts that are neither drained nor disabled, by their numbers."""
    backends = backends_of(cloud, *where, **more)
    return {
        int(one["instance_id"][-8:]): one["weight"] for one in backends if one["weight"] and one.get("enabled", True)
    }


def act(cloud, state, number, **options):
    return cloud.run("backend", state=state, instance_id=name_of(cloud, number), **options)


def once(action):
    pending = [action]
    return lambda *_arguments: pending.pop()() if pending else None


def after_first_write(cloud, action):
    cloud.sandbox.on_change = once(action)


def while_waiting(cloud, action):
    """At the run's first long pause: for health, or for a busy balancer."""
    meanwhile = once(action)

    def sleep(seconds):
        cloud.clock.sleep(seconds)
        if seconds > 0.3:
            meanwhile()

    cloud.on_sleep(sleep)


def around_write(monkeypatch, number, before=None, after=None):
    """Do something just before a run's nth write reaches the service, or just before its reply arrives."""
    from ansible_collections.l7lb.cloud.plugins.module_utils._http.client import Client

    write, sent = Client.write, []

    def hooked(client, action, params):
        sent.append(action)
        due = len(sent) == number
        if due and before:
            before()
        answer = write(client, action, params)
        if due and after:
            after()
        return answer

    monkeypatch.setattr(Client, "write", hooked)


def kill():
    raise Killed


def killed(run):
    with pytest.raises(Killed):
        run()


def on_another_controller(monkeypatch, folder, run):
    with monkeypatch.context() as there:
        there.setenv("L7LB_LOCK_DIR", str(folder))
        return run()
