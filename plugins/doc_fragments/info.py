# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documents the options of the modules that only read."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options: {}
attributes:
  check_mode:
    description: Only reads, in check mode or not.
    support: full
  diff_mode:
    description: Changes nothing, so there is no diff.
    support: N/A
  idempotent:
    description: Changes nothing.
    support: full
"""

    RULES = r"""
options:
  load_balancer:
    required: true
  weights_file:
    description: A file of drained hosts' weights, which is read besides the O(store). RV(config) has a drained host's saved weight from either.
    type: path
    version_added: 1.1.0
  domain:
    description: Only the rules of this domain. On UCloud, V(_) is the default rule.
    type: str
  url:
    description: Only the rules with this url. On Tencent, the url includes its modifier.
    type: str
"""

    LOAD_BALANCERS = r"""
options:
  load_balancer:
    description: Only the load balancer with this id or exact name.
  instance_id:
    description: Only those that this host is bound to.
    type: str
  ip:
    description: Only those that this address is bound to. It also finds a host that is bound by its id.
    type: str
"""
