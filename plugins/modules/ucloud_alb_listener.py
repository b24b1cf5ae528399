#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: ucloud_alb_listener
short_description: Manage a listener and its certificates on UCloud's application load balancer
description:
  - Creates, changes or deletes the listener on one port, and renews its certificates.
  - A listener has a default certificate, and extra ones that the client's server name picks. Each of O(certificates) replaces the bound one
    with which it shares most names. If the first shares none, it replaces the default one; any other is added.
    The rest stay bound, unless O(purge_certificates) is set.
  - The scheduler, stickiness and the health check count for all the listener's rules.
options:
  name:
    description: Its name, of letters, digits and C(-_.). V(listener) on a new one.
    type: str
  http2:
    description: Whether an HTTPS listener offers HTTP/2. Off on a new one.
    type: bool
  tls_policy:
    description: The id of an HTTPS listener's security policy, which sets its TLS versions and ciphers. V(Default) on a new one.
    type: str
    version_added: 2.0.0
  backend_protocol:
    description: What it speaks to all its backends. V(HTTP) on a new one.
    type: str
    choices: [HTTP, HTTPS, GRPC]
    version_added: 2.0.0
  idle_timeout:
    description: Seconds, up to 86400, after which an idle connection is closed. 60 on a new one.
    type: int
    version_added: 2.0.0
  compression:
    description: Whether it compresses replies with gzip. Off on a new one.
    type: bool
    version_added: 2.0.0
  redirect_port:
    description:
      - Makes an HTTP listener redirect to the HTTPS listener on this port, which must exist. V(false) ends that.
      - It redirects all requests, whatever its rules say, ACME challenges too.
    type: raw
  scheduler:
    description: How a rule picks among its backends. Weights count only under V(WeightRoundrobin), which a new listener gets by default.
    type: str
    choices: [Roundrobin, WeightRoundrobin, Source, Leastconn, Backup]
  sticky_sessions:
    description: Whether a cookie keeps a client on one backend. Off on a new listener.
    type: bool
  sticky_cookie:
    description: The name of that cookie. An empty text leaves it to the load balancer.
    type: str
  health_check:
    description: Whether backends are probed. On for a new listener. Some of the vendor's pages say that it cannot be turned off.
    type: bool
  health_type:
    description: Whether a probe only connects, as on a new listener, or makes a request.
    type: str
    choices: [Port, HTTP, GRPC]
  health_path:
    description: The path that an HTTP or gRPC probe asks for.
    type: str
  health_domain:
    description: The host that an HTTP or gRPC probe asks for.
    type: str
  health_method:
    description: The method of an HTTP probe.
    type: str
    choices: [HEAD, GET]
  health_codes:
    description: The classes of status that pass an HTTP probe, or the status codes that pass a gRPC one.
    type: list
    elements: str
    choices: [1xx, 2xx, 3xx, 4xx, 5xx, '0', '1', '2', '3', '4', '5', '6', '7', '8', '9', '10', '11', '12', '13', '14', '15', '16']
  health_interval:
    description: Seconds between probes.
    type: int
  health_timeout:
    description: Seconds that a probe may take. Less than O(health_interval).
    type: int
  healthy_threshold:
    description: How many probes in a row make a backend healthy.
    type: int
  unhealthy_threshold:
    description: How many failed probes in a row make it unhealthy.
    type: int
seealso:
  - module: l7lb.cloud.ucloud_alb_forward_rule
  - module: l7lb.cloud.ucloud_alb_load_balancer_info
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
extends_documentation_fragment:
  - l7lb.cloud.writes
  - l7lb.cloud.writes.listener
  - l7lb.cloud.connection
  - l7lb.cloud.connection.ucloud
"""

EXAMPLES = r"""
- name: Serve HTTPS on a new port. The same task renews the certificate
  l7lb.cloud.ucloud_alb_listener:
    load_balancer: shop
    port: 8443
    certificates:
      - cert_file: fullchain.pem
        key_file: privkey.pem
    http2: true
    scheduler: WeightRoundrobin
    health_type: HTTP
    health_path: /healthz

- name: Redirect plain HTTP to it
  l7lb.cloud.ucloud_alb_listener:
    load_balancer: shop
    port: 80
    redirect_port: 8443

- name: Delete it, with its rules and that redirect
  l7lb.cloud.ucloud_alb_listener:
    load_balancer: shop
    port: 8443
    state: absent
    force: true
"""

RETURN = r"""
load_balancer_id:
  description: The load balancer's id.
  returned: once there is a plan
  type: str
listener_id:
  description: The listener's id; null while it does not exist.
  returned: once there is a plan
  type: str
listener:
  description: The listener as it was last read, with C(listener_id), C(port), C(protocol), every setting, and C(certificates); null if there is none.
  returned: once there is a plan
  type: dict
certificates:
  description: What is bound, or in check mode would be, the default one first. Each has C(id), C(names) and C(expires).
  returned: once there is a plan
  type: list
  elements: dict
old_certificates:
  description: The same for those that are bound here no more. They stay in the service's store.
  returned: once there is a plan
  type: list
  elements: dict
changes:
  description: One entry for each change, with C(action), C(before), C(after) and C(status). Unless it is a rule's, it also has C(kind).
  returned: once there is a plan
  type: list
  elements: dict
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
  description: A fingerprint of the changes, for O(expect_plan).
  returned: once there is a plan
  type: str
backup_file:
  description: The backup that was made before the first write.
  returned: when one was written
  type: str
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

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.ucloud_alb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.listener import ListenerOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module


def main() -> None:
    run_module(ListenerOperation(PROVIDER))


if __name__ == "__main__":
    main()
