# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: report
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.0.0
short_description: Turn a plan or a conversion into Markdown
description:
  - Writes what a reviewer needs for a pull request, which is the counts, warnings, diff, and the requests that move.
  - Domains, paths and messages go into code spans and blocks, so they are never read as Markdown.
  - Equal changes are shown once, with the rules that they apply to. The riskiest come first, which is not the order of the writes.
    That is deletes, then backends that leave or lose weight, renames and changes of routing, other updates, and creates.
options:
  _input:
    description:
      - The result of a rule, location or backend module, failed or not, or of P(l7lb.cloud.convert#filter).
      - It may also be the result of a task with a loop, or a list of results. Each is shown under its load balancer and listener.
    type: raw
    required: true
  plan_id:
    description: An id that covers all the results. It stands at the top, in place of their own.
    type: str
    version_added: 1.1.0
"""

EXAMPLES = r"""
- name: Plan
  l7lb.cloud.bmlb_forward_rule:
    load_balancer: shop
    listener: 443
    src: shop.yml
  check_mode: true
  register: plan

- name: Save the plan for review
  ansible.builtin.copy:
    dest: plan.md
    content: "{{ plan | l7lb.cloud.report }}"
    mode: "0644"
"""

RETURN = r"""
_value:
  description: Markdown.
  type: str
"""

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_filter
from ansible_collections.l7lb.cloud.plugins.plugin_utils._review.report import report


class FilterModule:
    """Registers the filter with Ansible."""

    def filters(self) -> dict[str, object]:
        return {"report": as_filter(report)}
