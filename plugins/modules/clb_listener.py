#!/usr/bin/python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: clb_listener
short_description: Manage a listener and its certificates on Tencent Cloud Load Balancer
description:
  - Creates, changes or deletes the HTTP or HTTPS listener on one port, and renews its certificates.
  - Without SNI, the listener serves one certificate for each algorithm, RSA and ECDSA.
  - With SNI, each domain has its own. Each of O(certificates) goes to the domains that it covers, in place of the one of its
    algorithm. A domain that M(l7lb.cloud.clb_forward_rule) adds later gets the stored certificate that covers it and expires last.
  - Certificates are kept by Tencent's service C(ssl). The keys need C(ssl:DescribeCertificates), C(ssl:CheckCertificateExist)
    and C(ssl:UploadCertificate) for them.
options:
  name:
    description: The listener's name, of up to 80 characters.
    type: str
  sni:
    description:
      - Whether each domain of an HTTPS listener has its own certificates. Off for a new listener if not given.
      - When it is turned on, each domain starts from the listener's certificates and client CA, and HTTPS may fail for a domain
        until it has them. So a listener that serves needs V(gap) in O(allow). SNI cannot be turned off.
      - To turn it on, also give O(certificates) if the listener has rules, and O(client_ca) if it has one, so that a rerun
        can finish a task that stopped half-way.
    type: bool
seealso:
  - module: l7lb.cloud.clb_load_balancer_info
  - module: l7lb.cloud.clb_forward_rule
author: l7lb.cloud contributors (!UNKNOWN)
version_added: 1.1.0
extends_documentation_fragment:
  - l7lb.cloud.writes
  - l7lb.cloud.writes.listener
  - l7lb.cloud.connection
  - l7lb.cloud.connection.tencent
  - l7lb.cloud.connection.clb
"""

EXAMPLES = r"""
- name: Renew the certificate of every domain that it covers
  l7lb.cloud.clb_listener:
    load_balancer: shop
    port: 443
    certificates:
      - cert_file: fullchain.pem
        key_file: privkey.pem

- name: Create a listener on which each domain has its own certificate
  l7lb.cloud.clb_listener:
    load_balancer: shop
    port: 8443
    protocol: https
    name: partners
    sni: true

- name: Delete it, with any rules that it has
  l7lb.cloud.clb_listener:
    load_balancer: shop
    port: 8443
    state: absent
    force: true
"""

RETURN = r"""
listener:
  description:
    - The listener as it was last read, with C(listener_id), C(port), C(protocol), C(name), C(sni), C(certificates) and C(client_cas).
    - Null if it does not exist.
  returned: once there is a plan
  type: dict
load_balancer_id:
  description: The load balancer's id.
  returned: once there is a plan
  type: str
listener_id:
  description: The listener's id, or null if it does not exist.
  returned: once there is a plan
  type: str
certificates:
  description: Those that are bound or were uploaded, or in check mode would be, each with C(id), C(names) and C(expires).
  returned: once there is a plan
  type: list
  elements: dict
old_certificates:
  description: Those that this listener no longer serves. They stay in the service's store, where others may use them.
  returned: once there is a plan
  type: list
  elements: dict
changes:
  description: One entry for each change, with C(action), C(kind), C(port), C(domain), C(before), C(after) and C(status).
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

from ansible_collections.l7lb.cloud.plugins.module_utils._providers.clb.provider import PROVIDER
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.listener import ListenerOperation
from ansible_collections.l7lb.cloud.plugins.module_utils._tasks.module import run_module


def main() -> None:
    run_module(ListenerOperation(PROVIDER))


if __name__ == "__main__":
    main()
