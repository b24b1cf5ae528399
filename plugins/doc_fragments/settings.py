# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documents the settings of a rule on each service. The default fragment holds those that BMLB and CLB share."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  session_expire:
    description: Seconds for which a cookie keeps a client on one backend. V(0), as on a new rule, is off; otherwise 30-3600 (CLB 30-86400).
    type: int
    aliases: [sessionExpire]
  health_check:
    description:
      - Whether backends are probed. On a new rule it is off on BMLB and on on CLB.
      - While it is off and stays off, the other health settings are not compared.
    type: bool
    aliases: [health_switch, healthSwitch]
  health_interval:
    description: Seconds between probes, 5-300 (CLB 2-300).
    type: int
    aliases: [interval_time, intervalTime]
  healthy_threshold:
    description: Good probes in a row that make a backend healthy, 2-10. V(3) on a new rule.
    type: int
    aliases: [health_num, healthNum]
  unhealthy_threshold:
    description: Bad probes in a row that make a backend unhealthy, 2-10. V(5) on a new rule (CLB V(3)).
    type: int
    aliases: [unhealth_num, unhealthNum]
  health_codes:
    description: The classes of status that count as healthy.
    type: list
    elements: str
    choices: [1xx, 2xx, 3xx, 4xx, 5xx]
  http_code:
    description: O(health_codes) as the vendor's mask, a sum of 1 (1xx), 2 (2xx), 4 (3xx), 8 (4xx) and 16 (5xx). Give only one of the two.
    type: int
    aliases: [httpCode]
  health_path:
    description: The plain path that probes ask for. V(/) if it is empty when the check is turned on.
    type: str
    aliases: [http_check_path, httpCheckPath]
  health_domain:
    description:
      - The plain domain that probes send. On BMLB the rule's domain must match it.
      - If it is empty when the check is turned on, it becomes the rule's domain if that is plain, and is required otherwise.
    type: str
    aliases: [http_check_domain, httpCheckDomain]
  backends:
    description:
      - The rule's backends. Others are unbound, unless C(purge_backends) is false. New ones are bound, and must serve, before old ones are unbound.
      - On a domain that is serving, a new rule waits under a reserved path until they serve, and is then renamed into place.
    type: list
    elements: dict
"""

    # Ansible does not merge the suboptions of two fragments, so BMLB and CLB each list the keys of a backend.
    BMLB = r"""
options:
  balance_mode:
    description: Weighted round robin, as on a new rule, or a hash of the client's address.
    type: str
    choices: [wrr, ip_hash]
    aliases: [balanceMode]
  backends:
    suboptions:
      instance_id:
        description: The id of a server. Give this or O(backends[].ip).
        type: str
      ip:
        description: The address of a virtual machine or network interface.
        type: str
      port:
        description: The backend's port. One host may be listed with several.
        type: int
        required: true
      weight:
        description: 0-100. If omitted, V(10) for a new backend, and a bound one keeps its weight.
        type: int
      colocated:
        description:
          - Whether O(backends[].instance_id) names a colocated (semi-hosted) server. A host that is bound already stays as it is.
          - Binding one needs O(api_version=3).
        type: bool
        version_added: 1.1.0
"""

    CLB = r"""
options:
  balance_mode:
    description: Weighted round robin, as on a new rule, the fewest connections, or a hash of the client's address.
    type: str
    choices: [wrr, least_conn, ip_hash]
    aliases: [balanceMode]
  health_method:
    description: The method of a probe.
    type: str
    choices: [HEAD, GET]
  health_timeout:
    description:
      - Seconds that a probe may take, 2-60 and below O(health_interval).
      - If a live rule's is not below it, the next update of that rule lowers it, and the plan shows that.
    type: int
  health_type:
    description:
      - How backends are probed. V(auto), as on a new rule, follows O(backend_protocol), and a type that equals it reads as V(auto).
      - V(HTTPS) needs an HTTPS listener. Some accounts may refuse V(TCP).
    type: str
    choices: [auto, HTTP, HTTPS, GRPC, TCP]
    version_added: 2.0.0
  health_port:
    description: The port that probes go to. V(0), as on a new rule, is each backend's own. Some accounts may refuse another.
    type: int
    version_added: 2.0.0
  health_source:
    description: Whether probes come from the balancer's address or from the 100.64 range. On a new rule, the service chooses.
    type: str
    choices: [vip, reserved_range]
    version_added: 2.0.0
  health_grpc_codes:
    description: The gRPC codes that count as healthy, as in V(12) (on a new rule), V(0,12) or V(0-99). Only a gRPC rule or check has them.
    type: str
    version_added: 2.0.0
  backend_protocol:
    description:
      - How the balancer talks to backends. V(HTTP) on a new rule; the others need an HTTPS listener.
      - A rule that becomes V(GRPC) or V(GRPCS) turns O(http2) on. A listener with h2c takes only these two, and a new rule there gets V(GRPC).
      - The service may refuse to change an existing rule to V(GRPCS).
    type: str
    choices: [HTTP, HTTPS, GRPC, GRPCS]
  default_domain:
    description:
      - Whether the rule's domain takes the hosts that match no domain. A listener with rules has exactly one, at first the first declared.
      - Removing the default domain, or setting V(false) on it, is refused unless another is declared V(true).
    type: bool
  http2:
    description: Whether the rule's whole domain offers HTTP/2. Needs an HTTPS listener.
    type: bool
  quic:
    description: Whether the rule's whole domain offers QUIC. Needs an HTTPS listener.
    type: bool
    version_added: 2.0.0
  certificate_id:
    description: The server certificate of the rule's whole domain. Needs an HTTPS listener with SNI.
    type: str
  client_ca:
    description:
      - The CA whose certificates the clients of the rule's whole domain must show. Needs an HTTPS listener with SNI.
      - A mapping with one of C(id), C(cert_file) and C(cert), or V(false) to let any client in. It beats the listener's.
      - Without it, a domain keeps its CA, and a new domain gets that of the domain which has its hosts today.
    type: raw
    version_added: 2.0.0
  backends:
    suboptions:
      instance_id:
        description: The id of a server. Give this or O(backends[].ip).
        type: str
      ip:
        description: The address of a virtual machine or network interface.
        type: str
      port:
        description: The backend's port. One host may be listed with several.
        type: int
        required: true
      weight:
        description: 0-100. If omitted, V(10) for a new backend, and a bound one keeps its weight.
        type: int
"""

    UCLOUD = r"""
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
      - The rule's targets. Others are unbound, unless O(purge_backends=false).
      - One that is missing from the listener's pool is added to it, and the default rule's targets stay what they were.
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
    description:
      - Headers to set on the request, in this order. Each has a name and exactly one source. V([]) removes them all.
      - A value is secret if the name speaks of authorization, a cookie, key, secret, token, password, credential or signature,
        or if it starts with C(Bearer) or C(Basic). Results mask it, except in an info module's C(config), and a backup,
        undo file or export that holds it is for the owner only.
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
