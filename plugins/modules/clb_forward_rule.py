#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: clb_forward_rule
short_description: Manage forwarding rules on Tencent Cloud Load Balancer
description:
  - Most tasks need only O(load_balancer), O(listener), O(domain), O(url) and O(backends).
    For several rules, give O(rules) or a file in O(src). To delete a rule, set O(state=absent).
  - The module writes only what differs, in an order that keeps requests flowing, and leaves drains, shifts and blocks as they are.
    It refuses a change that would fail answered requests or open closed ones, and says how to make it safely.
  - Everything that is wrong with the input is reported at once, before the first write. Quotas are the account's own.
  - It refuses to delete the default domain with no successor declared, the target of a redirect that stays, or a rule that also serves an undeclared domain.
  - A live rule with several domains is declared under its first, and under the others alike or not at all. A new path gets them all.
  - Of a rule that forwards to a v2 target group, only the settings of its domain can be changed. The others are the group's.
options:
  domain:
    description: A plain name, a wildcard (V(*.example.com), V(www.example.*)), or a regex after V(~). For any other host, see O(default_domain).
    type: str
  url:
    description:
      - A path prefix, or after a modifier an exact path (V(=)), a prefix that outranks regexes (V(^~)), or a regex (V(~), or V(~*) to ignore case).
      - Up to 200 characters. A regex takes no space, quote, semicolon, brace or further tilde.
    type: str
  redirect:
    description:
      - Sends the rule's clients to another rule of the load balancer. V(false) removes the redirect, and leaving it out leaves it as it is.
      - A mapping with C(listener) (the target's port), C(domain) and C(url) (by default the rule's own), C(code) (301, 302 or 307; by default 301)
        and C(keep_path) (by default true).
      - The target must exist or be declared in the same run, must serve (see O(min_serving)), and may not redirect too.
      - The service cannot change a redirect, so a changed one is removed and made anew. In between, the rule's own backends get its requests.
        If those would fail, the change is refused as the risk V(gap).
    type: raw
    version_added: 1.1.0
seealso:
  - module: l7lb.cloud.clb_forward_rule_info
  - module: l7lb.cloud.clb_backend
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
extends_documentation_fragment:
  - l7lb.cloud.writes
  - l7lb.cloud.writes.rules
  - l7lb.cloud.writes.rule_lists
  - l7lb.cloud.settings
  - l7lb.cloud.settings.clb
  - l7lb.cloud.connection
  - l7lb.cloud.connection.listener
  - l7lb.cloud.connection.tencent
  - l7lb.cloud.connection.clb
"""

EXAMPLES = r"""
- name: Declare one rule
  l7lb.cloud.clb_forward_rule:
    load_balancer: shop
    listener: 443
    domain: shop.example.com
    url: /
    backends:
      - { instance_id: ins-aaaa1111, port: 8080 }

- name: Add a wildcard domain, and let it take every other host
  l7lb.cloud.clb_forward_rule:
    load_balancer: shop
    listener: 443
    rules:
      - domain: "*.example.com"
        url: /
        default_domain: true
        health_domain: www.example.com
        backends:
          - { ip: 10.0.0.50, port: 8080 }

- name: Send plain HTTP to the same domain and url on HTTPS
  l7lb.cloud.clb_forward_rule:
    load_balancer: shop
    listener: 80
    domain: shop.example.com
    url: /
    redirect: { listener: 443 }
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
    - C(pool) names the source of new backends, and C(first) marks a delete that a full quota needs before any create.
    - A new regex lists the new rules that it C(outranks). One that is created anew to change its order has the live rule in C(replaces).
    - A change to the listener has its C(port), and a C(kind) of V(listener), V(upload) or V(certificates).
    - A redirect has an entry of its own, of the C(kind) V(redirect).
  returned: once there is a plan
  type: list
  elements: dict
shifted:
  description:
    - Each shifted rule has the share of O(shift.to) in percent, C(before) and C(after) the task.
    - It also counts that pool's C(serving) backends, lists those C(not_serving), and says whether they have a C(health_check).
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
  description: The rule as it now stands, or would in check mode, with C(location_id). Null if there is none.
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

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.rules import RulesOperation


def main() -> None:
    run_module(RulesOperation(PROVIDER))


if __name__ == "__main__":
    main()
