#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: bmlb_listener
short_description: Manage a listener and its certificate on Tencent Cloud's bare-metal load balancer
description:
  - Creates, changes or deletes an HTTP or HTTPS listener, and renews its certificate. A listener serves one certificate.
  - BMLB can neither list nor delete certificates. An earlier upload is recognised if a listener of this load balancer has it,
    or if a run on this machine made it for this load balancer.
  - API 2.0 cannot delete a listener, and has no O(http2). Such a task is refused before any write.
options:
  name:
    description: The listener's name. A new one without it is named after its protocol and port, as in V(https-443).
    type: str
  http2:
    description: Whether an HTTPS listener offers HTTP/2. SPDY stays as it is.
    type: bool
seealso:
  - module: l7lb.cloud.bmlb_forward_rule
  - module: l7lb.cloud.bmlb_load_balancer_info
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
extends_documentation_fragment:
  - l7lb.cloud.writes
  - l7lb.cloud.writes.listener
  - l7lb.cloud.connection
  - l7lb.cloud.connection.tencent
  - l7lb.cloud.connection.bmlb
"""

EXAMPLES = r"""
- name: Serve HTTPS on a new port. The same task renews the certificate
  l7lb.cloud.bmlb_listener:
    load_balancer: shop
    port: 8443
    http2: true
    certificates:
      - cert_file: fullchain.pem
        key_file: privkey.pem

- name: Delete a listener that has no rules
  l7lb.cloud.bmlb_listener:
    load_balancer: shop
    port: 8443
    state: absent
"""

RETURN = r"""
load_balancer_id:
  description: The load balancer's id.
  returned: once the listener is read
  type: str
listener_id:
  description: The listener's id; null if it does not exist.
  returned: once the listener is read
  type: str
listener:
  description:
    - The listener as last read, with C(listener_id), C(port), C(protocol), C(name), C(http2), C(certificates) and C(client_cas).
    - Null if it does not exist. On API 2.0, C(http2) is null.
  returned: once the listener is read
  type: dict
certificates:
  description: The certificate that is bound, and any that was uploaded and is not, each with C(id), C(names) and C(expires).
  returned: once the listener is read
  type: list
  elements: dict
old_certificates:
  description: Those that the task has unbound, in the same form. They stay in the service's store.
  returned: once the listener is read
  type: list
  elements: dict
changes:
  description:
    - Each change, with C(action), C(before), C(after) and C(status).
    - An upload has its C(certificate_id), also if the task fails later.
  returned: once the listener is read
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
  description: Names these changes, for O(expect_plan).
  returned: once the listener is read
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

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.bmlb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.listener import ListenerOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module


def main() -> None:
    run_module(ListenerOperation(PROVIDER))


if __name__ == "__main__":
    main()
