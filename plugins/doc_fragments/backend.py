# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The options of the modules that act on one host."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  load_balancer:
    required: true
  state:
    description:
      - V(present) binds the host, and needs either O(like), or O(listener), O(domain) and O(port). If there is no such rule the task fails,
        but check mode reports a change with a warning, since an earlier task may create the rule.
      - V(absent) unbinds it, V(drained) stops new requests to it, and V(serving) undoes a drain.
        These three cover the whole load balancer by default, and touch only the rules where the host is bound.
      - With V(absent), a O(domain) or O(url) that no rule has changes nothing, with a warning if the host is bound in other rules.
    type: str
    required: true
    choices: [present, absent, drained, serving]
  instance_id:
    description: The host's id. Give this or O(ip).
    type: str
  ip:
    description: The host's address. It also finds a host that is bound by its id.
    type: str
  like:
    description:
      - With O(state=present), the id or address of another host. This host is bound wherever that one is, at its ports and weights,
        and is unbound nowhere. O(listener), O(domain), O(url) and O(port) narrow what is copied, and O(weight) beats the copied weights.
      - If that host is drained, this one serves, with the weights from before the drain. On Tencent that takes the drain's O(weights_file).
        Without it, a host that has weight 0 in every selected rule is refused.
      - If this host is drained, and O(weights_file) says so, it stays drained, and gets the weights when it is restored.
      - If that host is bound in none of the selected rules, the task fails. It only warns if this host is bound there, as after a replacement.
    type: str
    version_added: 1.1.0
  port:
    description: Only this port of the host.
    type: int
  domain:
    description: Only the rules of this domain.
    type: str
  url:
    description: Only the rules with this url.
    type: str
  weight:
    description:
      - With O(state=present) or O(state=serving), the weight to have in every selected rule. It beats a saved weight.
      - If omitted, a bound host keeps its weight, and a drained one gets its saved weight.
    type: int
  min_serving:
    description:
      - Refuse to take any rule below this many serving backends, or lower if it is below already. V(0) allows emptying a rule.
      - A backend serves when it has weight, is enabled, and is healthy or unchecked.
    type: int
    default: 1
  require_bound:
    description:
      - With O(state=drained) or O(state=serving), fail if the host, or its O(port), is bound in none of the selected rules.
        Otherwise that is a warning, and a deploy goes on while a mistyped host is under traffic.
      - With O(state=absent), fail if no rule has the given O(domain) and O(url).
      - With O(like), fail if that host is bound in none of the selected rules, even if this one is.
    type: bool
    version_added: 1.1.0
  wait_healthy:
    description:
      - With O(state=present) or O(state=serving), wait until the host is healthy in every selected rule, even if nothing changed,
        and fail after O(wait_timeout). Where the check is off, the module warns and does not wait.
    type: bool
    default: false
  weights_file:
    description:
      - Where a drain saves the host's weights before its first write, and where O(state=serving) finds them.
        Hosts, forks and load balancers can share one file. It is a path on the host where the module runs.
      - It must be a regular file. Check mode refuses one that a real run could not write.
      - On UCloud a drain keeps the weights, and the file says whether the target was disabled beforehand.
    type: path
  strict:
    description: V(false) turns quota errors into warnings.
    type: bool
    default: true
"""
