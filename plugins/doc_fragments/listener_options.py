# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The options of the modules that manage a listener, and of those that list load balancers."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  load_balancer:
    required: true
  port:
    description: The port, by which the listener is known.
    type: int
    required: true
  state:
    description: Whether the listener should exist. V(present) if not given.
    type: str
    choices: [present, absent]
  force:
    description: With O(state=absent), also delete its rules, and the redirects to it. Otherwise a listener that has any is refused.
    type: bool
  protocol:
    description:
      - Needed to create a listener, unless O(certificates) is given, which means V(https).
      - A listener with another protocol is refused, and never deleted and created anew.
    type: str
    choices: [http, https]
  certificates:
    description:
      - The server's certificates. Each is compared as DER, uploaded only if the service does not have it, bound, and read back.
        So a renewal is the same task again. Mutual TLS stays as it is, and old certificates are reported and never deleted.
      - Before any write, the key must fit, the chain must be in order, the certificate must be valid now, and it must cover
        every domain that the one that it replaces serves on this listener.
      - Files need the C(cryptography) library where the task runs.
    type: list
    elements: dict
    suboptions:
      cert_file:
        description: A PEM file with the chain, the server's certificate first, and perhaps the key. Give one of this, C(cert) and C(id).
        type: path
      cert:
        description: The same as text.
        type: str
      key_file:
        description: A PEM file with the private key, without a passphrase.
        type: path
      key:
        description: The same as text.
        type: str
      id:
        description: The id of a certificate that the service has.
        type: str
  client_ca:
    description:
      - For mutual TLS, the CA that clients' certificates must come from, as a mapping with one of C(cert_file), C(cert) and C(id).
      - V(false) ends mutual TLS. UCloud has none.
    type: raw
  strict:
    description: V(false) only warns of a certificate that no longer covers a domain, and of a name that the vendor's grammar forbids.
    type: bool
    default: true
notes:
  - A setting that is omitted or null is left as it is.
  - File options are paths on the host where the module runs. A private key appears in no result, diff, log or error.
"""

    INFO = r"""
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
