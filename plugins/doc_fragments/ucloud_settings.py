# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The settings of a rule on UCloud's application load balancer."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  match_mode:
    description:
      - How O(domain) is read. On a new rule, V(wildcard) if its first or last label is C(*), and V(regex) otherwise.
      - For a plain name that must match no other host, set V(wildcard).
    type: str
    choices: [regex, wildcard]
  skip_when_empty:
    description: Whether the balancer skips the rule while it has no targets (the vendor's C(Pass)). True on a new rule.
    type: bool
  backends:
    description:
      - The exact set of targets. One that is missing from the listener's pool is added to it, and the default rule's targets stay what they were.
      - New ones must be healthy before they replace old ones, and before a new rule takes requests from another.
      - Declaring any takes a O(fixed_response) away.
    type: list
    elements: dict
    suboptions:
      instance_id:
        description: The id of a host or network interface. Give this or O(backends[].ip).
        type: str
      ip:
        description: The target's address.
        type: str
      port:
        description: The target's port.
        type: int
        required: true
      weight:
        description:
          - 1-100. If omitted, V(1) for a new target, and a bound one keeps its weight.
          - It counts only under the scheduler C(WeightRoundrobin), and cannot be set on the default rule.
        type: int
      resource_type:
        description: Beside O(backends[].instance_id), what it names when it joins the pool. V(uhost) if not given.
        type: str
        choices: [uhost, uni, upm]
      subnet_id:
        description: Beside O(backends[].ip), its subnet when it joins the pool. By default the balancer's.
        type: str
      vpc_id:
        description: Beside O(backends[].ip), its VPC when it joins the pool. By default the balancer's.
        type: str
  fixed_response:
    description: Answer in place of forwarding, which takes the rule's O(backends) away. V({}) removes it.
    type: dict
    suboptions:
      status:
        description: 200-299 or 400-599.
        type: int
        required: true
      body:
        description: Up to 1024 printable ASCII characters, without C($).
        type: str
  insert_headers:
    description: Headers to set on the request, in this order. Each has a name and exactly one source. V([]) removes them all.
    type: list
    elements: dict
    suboptions:
      name:
        description: Up to 40 letters, digits, C(_) and C(-). Those that the balancer manages, such as C(Host) and C(X-Real-IP), are reserved.
        type: str
        required: true
      value:
        description: A fixed text of up to 128 printable ASCII characters, without C($).
        type: str
      from_header:
        description: The request header to copy.
        type: str
      system:
        description: A value that the balancer knows.
        type: str
        choices: [ClientSrcIp, ClientSrcPort, Protocol, RuleID, ALBID, ALBPort]
  remove_headers:
    description: Headers that the balancer should not pass on.
    type: list
    elements: str
    choices: [X-Real-IP, X-Forwarded-For, X-Forwarded-Proto, X-Forwarded-SrcPort]
  cors:
    description: Answer cross-origin requests. A key that is omitted keeps its value. V({}) turns it off.
    type: dict
    suboptions:
      allow_origins:
        description: V(*) alone, or up to 5 origins such as V(https://*.example.com:8443).
        type: list
        elements: str
        required: true
      allow_headers:
        description: V(*) alone, or up to 20 header names.
        type: list
        elements: str
      expose_headers:
        description: V(*) alone, or up to 20 header names.
        type: list
        elements: str
      allow_methods:
        description: The methods to allow.
        type: list
        elements: str
        choices: [GET, POST, PUT, DELETE, HEAD, OPTIONS, PATCH]
      allow_credentials:
        description: Whether requests may carry credentials. Set it when you turn CORS on, or the service chooses; its console turns it on.
        type: bool
      max_age:
        description: Seconds for which a browser may cache the answer, -1 to 172800.
        type: int
"""
