#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: clb_backend
short_description: Bind, unbind, drain or restore one host on Tencent Cloud Load Balancer
description:
  - Acts on one host in every rule that O(listener), O(domain) and O(url) select. All rules pass O(min_serving) before any is written to.
  - A drain sets the weights to 0 and saves them in the O(store). The host then stays drained, whatever a rules task declares, until it is restored.
seealso:
  - module: l7lb.cloud.clb_forward_rule
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
extends_documentation_fragment:
  - l7lb.cloud.writes
  - l7lb.cloud.writes.backend
  - l7lb.cloud.connection
  - l7lb.cloud.connection.listener
  - l7lb.cloud.connection.tencent
  - l7lb.cloud.connection.clb
"""

EXAMPLES = r"""
- name: Bind a host to every rule of a domain
  l7lb.cloud.clb_backend:
    load_balancer: shop
    listener: 443
    domain: shop.example.com
    instance_id: ins-cccc3333
    port: 8080
    state: present

- name: Drain it everywhere
  l7lb.cloud.clb_backend:
    load_balancer: shop
    instance_id: ins-cccc3333
    state: drained

- name: Put it back, and wait until it is healthy
  l7lb.cloud.clb_backend:
    load_balancer: shop
    instance_id: ins-cccc3333
    state: serving
    wait_healthy: true

- name: Bind a new host wherever that one is, at its ports and weights
  l7lb.cloud.clb_backend:
    load_balancer: shop
    instance_id: ins-dddd4444
    like: ins-cccc3333
    state: present
"""

RETURN = r"""
summary:
  description: Counts of the host's rules that were C(updated) and C(unchanged).
  returned: once there is a plan
  type: dict
changes:
  description: One entry for each rule that changes, as the rule module gives them, with its C(listener_id).
  returned: once there is a plan
  type: list
  elements: dict
backends:
  description: Where the host is bound as the task ends, each with C(listener_id), C(domain), C(url), C(port), C(weight) and C(health).
  returned: once there is a plan
  type: list
  elements: dict
run_id:
  description: The run's id in the store, for the playbooks C(history) and C(rollback).
  returned: when a run is recorded
  type: str
  version_added: 2.0.0
holds:
  description: The drains, shifts and blocks, each with C(kind), C(listener), C(what), C(user), C(time), C(reason) and C(drift).
  returned: when there are any
  type: list
  elements: dict
  version_added: 2.0.0
plan_id:
  description: A fingerprint of the changes and their listeners, for O(expect_plan).
  returned: once there is a plan
  type: str
  version_added: 1.1.0
backup_files:
  description: The backups, one for each listener that changes. C(backup_file) has the first.
  returned: when one was written
  type: list
  elements: str
  version_added: 1.1.0
allowed:
  description: The risks that O(allow) accepted, each with C(risk) and C(message). They are among the notes too.
  returned: if any was accepted
  type: list
  elements: dict
  version_added: 2.0.0
notes:
  description: The task's warnings, in full.
  returned: always
  type: list
  elements: str
problems:
  description: Everything that is wrong, each with C(where), C(field) and C(message).
  returned: when the task is refused before any write
  type: list
  elements: dict
error:
  description: The cause of a failure, with C(code), C(name), C(message) and C(request_id).
  returned: on failure
  type: dict
"""

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.host import HostOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module


def main() -> None:
    run_module(HostOperation(PROVIDER))


if __name__ == "__main__":
    main()
