#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: ucloud_alb_forward_rule
short_description: Manage forwarding rules on UCloud's application load balancer
description:
  - Declares one rule, a list or a file of them on one listener, and writes only what differs, in an order that keeps requests flowing.
  - Everything that is wrong with the input is reported at once, before the first write. A load balancer holds 100 rules and 300 targets.
  - Of rules with one domain that match a request, the one added later wins. New rules are created in reverse order, so the first declared wins.
    No call reports or changes that order, so the module warns of such overlaps.
  - Actions that the module does not model survive an update. Two live rules with the same conditions are reported, and never picked from.
options:
  domain:
    description:
      - The host, as a regex or a wildcard (see O(match_mode)). A rule may have only this, or only O(url).
      - V(_) alone is the listener's default rule, which is never deleted or purged.
    type: str
  url:
    description: A regex for the path, with no modifier and no backslash, such as V(^/api) or V([.]png$).
    type: str
seealso:
  - module: l7lb.cloud.ucloud_alb_forward_rule_info
  - module: l7lb.cloud.ucloud_alb_backend
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
extends_documentation_fragment:
  - l7lb.cloud.writes
  - l7lb.cloud.writes.rules
  - l7lb.cloud.writes.rule_lists
  - l7lb.cloud.settings.ucloud
  - l7lb.cloud.connection
  - l7lb.cloud.connection.listener
  - l7lb.cloud.connection.ucloud
"""

EXAMPLES = r"""
- name: Forward one path, and tell the backends who is calling
  l7lb.cloud.ucloud_alb_forward_rule:
    load_balancer: shop
    listener: 443
    domain: shop.example.com
    url: ^/api
    backends:
      - { instance_id: uhost-aaaa1111, port: 8080 }
    insert_headers:
      - { name: X-Client, system: ClientSrcIp }
    cors:
      allow_origins: [https://www.example.com]

- name: Answer for an old site, and give the default rule a target
  l7lb.cloud.ucloud_alb_forward_rule:
    load_balancer: shop
    listener: 443
    rules:
      - domain: "*.old.example.com"
        fixed_response: { status: 410, body: Gone }
      - domain: _
        backends:
          - { ip: 10.0.0.50, port: 8080 }
"""

RETURN = r"""
summary:
  description: Counts of rules that were C(created), C(updated), C(deleted), C(unchanged) and C(unmanaged). After a failure, only finished changes count.
  returned: once there is a plan
  type: dict
changes:
  description: One entry for each rule that changes, and for each change to a listener that O(src) declares.
  returned: once there is a plan
  type: list
  elements: dict
  contains:
    action:
      description: V(create), V(update) or V(delete).
      type: str
    domain:
      description: The rule's domain.
      type: str
    url:
      description: The rule's url.
      type: str
    before:
      description: The rule before. On an update, only what differs.
      type: dict
    after:
      description: The rule after. On an update, only what differs.
      type: dict
    status:
      description: V(planned) in check mode and on a refusal. Otherwise V(done), V(failed), V(unknown) or V(pending) (not begun), as read back.
      type: str
    kind:
      description: Absent for a rule. Otherwise V(listener), V(upload) or V(certificates), and the entry has the listener's C(port).
      type: str
      version_added: 1.1.0
    pool:
      description: The pool or the split that the new backends come from, if any.
      type: str
      version_added: 1.1.0
    first:
      description: Present, and true, for a delete that a full quota needs before anything is created.
      type: bool
      version_added: 1.1.0
    replaces:
      description: For a regex that is created anew to change its order, the settings and backends of the live rule.
      type: dict
      version_added: 2.0.0
    outranks:
      description: For a new regex, the other new rules that it overlaps and is to win against.
      type: list
      elements: dict
      version_added: 1.1.0
    partial:
      description: Present, and true, if the run stopped when part of this change was made.
      type: bool
shifted:
  description:
    - Each rule that O(shift) covers, with the share of O(shift.to) in percent, C(before) and C(after) the task.
    - Also how many of that pool's backends are C(serving), those that are C(not_serving), and whether they have a C(health_check).
  returned: with O(shift), once there is a plan
  type: list
  elements: dict
  version_added: 1.1.0
unmanaged:
  description: The C(domain) and C(url) of live rules that nobody declared and that stay.
  returned: once there is a plan
  type: list
  elements: dict
moves:
  description:
    - One shortest request for each pair of rules between which requests move, up to 100. Each has C(request), C(before), C(after) and C(certain).
    - Where C(certain) is false, C(reason) says why the module cannot tell.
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
  description:
    - The percentage of the log's requests that move, whether or not RV(moves) lists them. Each of RV(moves) then has its C(hits).
    - Null if the log has no request for this listener. No hits do not prove a rule unused.
  returned: once there is a plan, with O(access_log)
  type: float
  version_added: 1.1.0
logged:
  description:
    - The log's C(requests) for this listener, those C(moved), and the C(doubtful) among those.
    - Also the lines C(skipped) as unreadable, those for C(other_ports), and whether the file is C(truncated).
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
  description: The rule as it now stands, or would in check mode, with C(rule_id). Null if there is none.
  returned: when the task names one rule
  type: dict
certificates:
  description: The listener's certificates, and any that was uploaded and is not bound, each with C(id), C(names) and C(expires).
  returned: when a file declares the listener
  type: list
  elements: dict
  version_added: 1.1.0
old_certificates:
  description: Those that the task has unbound, in the same form. They stay in the service's store.
  returned: when a file declares the listener
  type: list
  elements: dict
  version_added: 1.1.0
after_listeners:
  description: The ports of the listeners whose own tasks must run before this one, because of redirects.
  returned: when there are any
  type: list
  elements: int
  version_added: 1.1.0
backup_file:
  description: The backup that was written.
  returned: when one was written
  type: str
undo_file:
  description: The undo file that was written.
  returned: when one was written
  type: str
  version_added: 1.1.0
allowed:
  description: The risks that O(allow) accepted, each with C(risk) and C(message). They are among the notes too.
  returned: if any was accepted
  type: list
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

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.rules import RulesOperation


def main() -> None:
    run_module(RulesOperation(PROVIDER))


if __name__ == "__main__":
    main()
