# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: replay
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
short_description: Count the requests of an access log that each rule gets, offline
description:
  - Routes each logged request as P(l7lb.cloud.route#filter) does. The log is streamed, and the result holds only counts.
  - A log may be sampled or short, so no hits do not prove a rule unused.
positional: path, provider
extends_documentation_fragment:
  - l7lb.cloud.filters
  - l7lb.cloud.filters.provider
  - l7lb.cloud.filters.one_listener
options:
  path:
    description:
      - An access log on the controller, as CLB's text, JSON lines, a JSON array, CSV with a header, or nginx's combined format.
      - It may be gzipped, or a C(.tar.gz) of such files. One with no readable line is an error.
    type: path
    required: true
  host:
    description: The host of the lines that name none, as in nginx's combined format.
    type: str
  format:
    description: The nginx C(log_format) string that wrote the log, or that whole directive.
    type: str
    version_added: 2.0.0
  port:
    description:
      - Lines that name another port are left out.
      - By default the listener's, if the files or O(listener) give it as a port. Otherwise every line counts.
    type: int
"""

EXAMPLES = r"""
- name: Save a log of one line
  ansible.builtin.copy:
    dest: access.log
    content: '{"http_host": "shop.example.com", "request": "GET /api/cart?id=7 HTTP/1.1"}'
    mode: "0600"

- name: List the rules that it never reaches
  ansible.builtin.debug:
    msg: "{{ (rules | l7lb.cloud.replay('access.log', 'clb')).rules | selectattr('hits', 'eq', 0) | list }}"
  vars:
    rules:
      - { domain: shop.example.com, url: /api }
      - { domain: shop.example.com, url: /old }
"""

RETURN = r"""
_value:
  description:
    - C(rules), in declared order, each with C(domain), C(url), C(hits) and C(possible_hits). A closed one also has C(closed).
    - A request whose rule is in doubt is a hit of the likeliest, and a possible hit of the others. C(doubtful) counts those requests.
    - C(requests), the number that were routed, and C(unserved), those of them that no rule gets.
    - C(skipped), the lines that cannot be read or have no host, and C(other_ports), those for another listener.
    - C(other_balancers), the lines whose C(lb_id) or C(alb_id) is another's, if the load balancer is given by its id.
    - C(truncated), whether a compressed file broke off before its end.
  type: dict
"""

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_filter
from ansible_collections.l7lb.cloud.plugins.plugin_utils._review.routes import replay


class FilterModule:
    """Registers the filter with Ansible."""

    def filters(self) -> dict[str, object]:
        return {"replay": as_filter(replay)}
