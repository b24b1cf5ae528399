#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: bmlb_forward_location
short_description: Change or rename existing paths on Tencent Cloud's bare-metal load balancer
description:
  - Most tasks need only O(load_balancer), O(listener), O(domain) and O(url), with O(new_url) or the setting to change.
  - The module changes the settings or the url of a path that exists, and never creates one. A rename keeps the path's id and backends.
  - If the old url is gone and the new one is there, the settings are applied there, so the task can be repeated.
    If both are there it is refused, and so are chains and swaps of renames in one task.
options:
  load_balancer:
    required: true
  listener:
    required: true
  location_id:
    description: The id of the path. Give this, or O(domain) and O(url), or O(locations).
    type: str
    aliases: [locationId]
  domain_id:
    description: The id of the path's domain. If given, it must be right.
    type: str
    aliases: [domainId]
  domain:
    description: The domain of the path to change.
    type: str
  url:
    description: The path to change, with its modifier. It only selects; to rename, use O(new_url).
    type: str
  new_url:
    description: The url that the path should have.
    type: str
  locations:
    description:
      - Several paths, each with the keys that select it, an optional O(new_url), and any settings.
      - Settings given at the top of the task are the defaults for each.
    type: list
    elements: dict
seealso:
  - module: l7lb.cloud.bmlb_forward_rule
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
extends_documentation_fragment:
  - l7lb.cloud.writes
  - l7lb.cloud.writes.rules
  - l7lb.cloud.settings
  - l7lb.cloud.settings.bmlb
  - l7lb.cloud.connection
  - l7lb.cloud.connection.listener
  - l7lb.cloud.connection.tencent
  - l7lb.cloud.connection.bmlb
"""

EXAMPLES = r"""
- name: Rename a path
  l7lb.cloud.bmlb_forward_location:
    load_balancer: shop
    listener: 443
    domain: shop.example.com
    url: /api
    new_url: /api/v2

- name: Turn the check off on several paths
  l7lb.cloud.bmlb_forward_location:
    load_balancer: shop
    listener: 443
    health_check: false
    locations:
      - { domain: shop.example.com, url: / }
      - { domain: shop.example.com, url: /api/v2 }
"""

RETURN = r"""
summary:
  description: Counts of rules that were C(created), C(updated), C(deleted), C(unchanged) and C(unmanaged). After a failure, only finished changes count.
  returned: once there is a plan
  type: dict
changes:
  description:
    - Each change has C(action) (V(create), V(update) or V(delete)), C(domain), C(url), and what differs in C(before) and C(after).
    - Its C(status) is V(planned), or as read back V(done), V(failed), V(unknown) or V(pending) (not begun). C(partial) marks one that is half made.
  returned: once there is a plan
  type: list
  elements: dict
unmanaged:
  description: The C(domain) and C(url) of live rules that nobody declared and that stay.
  returned: once there is a plan
  type: list
  elements: dict
moves:
  description: Up to 100 samples of the requests that change rules, each with C(request), C(before), C(after), C(certain) and, if in doubt, C(reason).
  returned: once there is a plan
  type: list
  elements: dict
more_moves:
  description: Whether more requests may move than RV(moves) lists.
  returned: once there is a plan
  type: bool
moves_complete:
  description: Whether it is proven that RV(moves) has a request for every pair of rules between which requests move.
  returned: once there is a plan
  type: bool
  version_added: 1.1.0
undecided:
  description: The rules that keep RV(moves_complete) from being true, each with its C(domain), C(url) and C(reason).
  returned: when a proof could not be finished
  type: list
  elements: dict
  version_added: 1.1.0
moved_share:
  description: The percentage of the log's requests that move, or null if it has none for this listener. Each of RV(moves) then has its C(hits).
  returned: once there is a plan, with O(access_log)
  type: float
  version_added: 1.1.0
logged:
  description:
    - It counts the log's C(requests) for this listener, those C(moved), and the C(doubtful) among those.
    - It also counts the lines C(skipped) as unreadable and those for C(other_ports) and C(other_balancers), and says if the file is C(truncated).
  returned: with O(access_log), if the plan changes routes of a listener that has rules
  type: dict
  version_added: 1.1.0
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
  description: A fingerprint of the listener's id and the changes, for O(expect_plan).
  returned: once there is a plan
  type: str
load_balancer_id:
  description: The load balancer's id.
  returned: once there is a plan
  type: str
listener_id:
  description: The listener's id.
  returned: once there is a plan
  type: str
rule:
  description: The rule as it now stands, or would in check mode, with C(domain_id) and C(location_id). Null if there is none.
  returned: when the task names one rule
  type: dict
backup_file:
  description: The backup that was made before the first write.
  returned: when one was written
  type: str
undo_file:
  description: The run's record, in O(undo_file) or else in the store.
  returned: when one was written
  type: str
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

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.rules import LocationOperation


def main() -> None:
    run_module(LocationOperation(PROVIDER))


if __name__ == "__main__":
    main()
