# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: from_nginx
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
short_description: Turn an nginx configuration into forwarding rules, offline
description:
  - Reads nginx's files on the controller, and gives each port and each location a verdict with its file and line. It never runs nginx.
  - V(same) means that the rule is proven to get the same requests, and sends them to the same backends.
    V(changed) means that there is a difference, which the reason states. V(impossible) means that it is left out or lets nobody in.
  - It fails closed. A location that it does not wholly understand goes to O(fallback), or else gets a closed rule.
requirements:
  - crossplane
positional: target
options:
  _input:
    description: The path of C(nginx.conf), of one site's file, or of the output of C(nginx -T).
    type: str
    required: true
  target:
    description: The service to write rules for.
    type: str
    choices: [bmlb, clb, ucloud_alb]
    required: true
  backends:
    description:
      - For each old host, C(host:port) or C(unix:/path), its new id or address, or a mapping of backend options such as C(instance_id) and C(port).
      - An address carries over if it is not listed. Loopback, a socket or a host name does not, and makes its rules V(impossible).
    type: dict
  certificates:
    description:
      - The certificates of the HTTPS listeners, each as C(cert_file) with C(key_file), or as the target's C(id).
      - A list for all of them, or a mapping from ports to lists. By default, the files that nginx names, if they can be read.
    type: raw
  prefix:
    description:
      - The folder in which relative paths start. By default the file's own, or the one above if only that holds an C(nginx.conf).
    type: str
  fallback:
    description:
      - The backends that go on running this nginx, each as an id, an address or a mapping of backend options. They get what no rule can do.
      - A list for all ports, or a mapping from ports to lists. Each listener reaches nginx on its own port.
        In a list, a C(port) that nginx does not use yet takes the place of the HTTPS port, or else of the lowest.
      - A guard on the client's address or certificate stays closed, as does a location that can redirect internally into one.
    type: raw
    version_added: 2.0.0
  root:
    description: The folder that stands for C(/) in absolute paths, for a copy of another machine's files.
    type: str
    version_added: 2.0.0
"""

EXAMPLES = r"""
- name: Write a site's file for nginx
  ansible.builtin.copy:
    dest: "{{ playbook_dir }}/shop.conf"
    mode: "0644"
    content: |
      server {
        server_name shop.example.com;
        location / { proxy_pass http://127.0.0.1:3000; }
      }

- name: Import it for CLB
  ansible.builtin.assert:
    that:
      - imported.findings | map(attribute='verdict') | unique == ['same']
      - imported.listeners[0].rules[0].backends[0].instance_id == 'ins-bbbb2222'
  vars:
    imported: "{{ (playbook_dir ~ '/shop.conf') | l7lb.cloud.from_nginx('clb', backends={'127.0.0.1': 'ins-bbbb2222'}) }}"
"""

RETURN = r"""
_value:
  description:
    - C(listeners) has the content of a rules file for each port, with C(listener), C(pools) and C(rules).
    - C(findings) has, for each location, its C(port), C(domain), C(url), C(file), C(line), C(verdict), C(reason), and the rules that it C(becomes).
      Its C(fallback) says whether it goes to the fallback. That of a port has C(kind) set to V(listener).
    - C(fallback_changes) lists what must change on the nginx that is the fallback.
    - C(notes) names what does not route and is left behind, such as headers and timeouts. C(source) is V(nginx), and C(target) repeats the argument.
  type: dict
"""

from ansible_collections.l7lb.cloud.plugins.plugin_utils._ansible.values import as_filter
from ansible_collections.l7lb.cloud.plugins.plugin_utils._nginx.from_nginx import from_nginx


class FilterModule:
    """Registers the filter with Ansible."""

    def filters(self) -> dict[str, object]:
        return {"from_nginx": as_filter(from_nginx)}
