# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Documents the options with which a module reaches a service and finds a listener."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
requirements:
  - Python 3.10 or newer
  - requests
options:
  load_balancer:
    description: The load balancer's id or exact name. A name that several have is an error that lists them.
    type: str
    aliases: [load_balancer_id]
  security_token:
    description: The token that comes with temporary keys.
    type: str
  endpoint:
    description:
      - The URL of the API, in place of the vendor's. E(L7LB_ENDPOINT) is used if it is not given.
      - Plain HTTP to a host that is not loopback is refused, from any source, unless O(validate_certs=false).
      - Redirects are never followed, and a reply of more than 128 MiB, unpacked, is an error.
    type: str
  store:
    description:
      - Where drains, shifts, blocks and the history of runs are kept, so that no job undoes another. If not given, E(L7LB_STORE).
      - By default it is C($XDG_STATE_HOME/l7lb), or else C(~/.local/state/l7lb), on the host where the module runs.
        V(local) uses that folder alone, even where it points to git.
      - A URL that starts with V(git+ssh://), V(git+https://) or V(git+file://) means the branch C(l7lb-store) of that repository,
        which machines then share. V(origin) means that branch of the remote of the repository that holds the rules files, or else the
        working directory. Any other value is a folder.
    type: str
    version_added: 2.0.0
  validate_certs:
    description: Whether to verify the endpoint's TLS certificate. V(false) also accepts an endpoint with plain HTTP.
    type: bool
    default: true
  ca_path:
    description:
      - A PEM file or folder with the certificate authorities to trust, in place of the usual ones.
        Otherwise from E(REQUESTS_CA_BUNDLE) or E(CURL_CA_BUNDLE).
      - In a folder, the certificates need the hashed names that C(openssl rehash) gives them.
    type: path
  timeout:
    description: Seconds that one request may take, from connecting to the last byte of its reply.
    type: float
    default: 60
  wait_timeout:
    description: Seconds that each wait may take. A task waits for the service's tasks, for a busy or locked load balancer, and for backends' health.
    type: float
    default: 300
"""

    LISTENER = r"""
options:
  listener:
    description: The listener's id, port or exact name.
    type: str
    aliases: [listener_id]
"""

    TENCENT = r"""
options:
  secret_id:
    description:
      - The id of the API key.
      - The key pair comes whole from the first source that has any of it. These are the task, O(profile),
        E(TENCENTCLOUD_SECRET_ID) and E(TENCENTCLOUD_SECRET_KEY) (with E(TENCENTCLOUD_TOKEN) or E(TENCENTCLOUD_SECURITY_TOKEN)),
        the C(tccli) profile that E(TCCLI_PROFILE) or E(TENCENTCLOUD_PROFILE) names or else its default one,
        and C(~/.tencentcloud/credentials) or, without that file, C(/etc/tencentcloud/credentials).
    type: str
  secret_key:
    description: The secret of the API key.
    type: str
  region:
    description: The region, such as V(ap-guangzhou). Otherwise from O(profile), E(TENCENTCLOUD_REGION) or the default profile.
    type: str
  profile:
    description: The name of a C(tccli) profile in C(~/.tccli). Its role is assumed, and its endpoints go with its keys.
    type: str
  role_arn:
    description:
      - The role to act as, such as V(qcs::cam::uin/100000000001:roleName/deploy). It is assumed or the task fails,
        and its keys are renewed while the task runs.
      - Otherwise from O(profile), E(TENCENTCLOUD_ROLE_ARN), E(TENCENTCLOUD_ASSUME_ROLE_ARN) or the profile that gives the keys.
      - If the variables ask for a role, a task with keys or a profile of its own must say which role it wants, or V(none).
    type: str
    version_added: 1.1.0
  role_session_name:
    description:
      - The session's name in the account's audit log.
      - Otherwise from the profile, E(TENCENTCLOUD_ROLE_SESSION_NAME) or E(TENCENTCLOUD_ASSUME_ROLE_SESSION_NAME), or else V(l7lb.cloud).
    type: str
    version_added: 1.1.0
  role_external_id:
    description: The external id, if the role asks for one. Otherwise from E(TENCENTCLOUD_ASSUME_ROLE_EXTERNAL_ID).
    type: str
    version_added: 1.1.0
  web_identity_token_file:
    description:
      - A file with an OIDC token that is exchanged for O(role_arn), in place of keys. It is read again at each renewal.
      - A TKE pod needs no option, since E(TKE_ROLE_ARN), E(TKE_PROVIDER_ID) and E(TKE_WEB_IDENTITY_TOKEN_FILE) are read.
    type: path
    version_added: 1.1.0
  web_identity_provider:
    description: The name of the token's identity provider. Otherwise from E(TENCENTCLOUD_ASSUME_ROLE_PROVIDER_ID), or else V(OIDC).
    type: str
    version_added: 1.1.0
  instance_role:
    description:
      - Whether to use the role of the CVM instance that the task runs on, in place of keys.
      - If it is not given, only E(TENCENTCLOUD_CAM_ROLE_NAME) or a profile of the type C(cvm-role) turns it on.
    type: bool
    version_added: 1.1.0
  metadata_endpoint:
    description:
      - The URL of the metadata service for O(instance_role), in place of the vendor's. Otherwise from E(L7LB_METADATA_ENDPOINT).
      - It is never called through a proxy, and a request may take 2 seconds.
    type: str
    version_added: 1.1.0
"""

    BMLB = r"""
options:
  api_version:
    description:
      - Which of the service's APIs to use. API 2.0 cannot delete a listener, set HTTP/2, or bind a colocated server.
      - By default V(2) if O(endpoint) ends in C(/v2/index.php), and otherwise V(3), since the vendor has announced the shutdown of API 2.0.
    type: int
    choices: [2, 3]
attributes:
  action_group:
    description: Use C(group/l7lb.cloud.bmlb) or C(group/l7lb.cloud.tencent) in C(module_defaults) to set the connection once.
    support: full
    membership: [l7lb.cloud.bmlb, l7lb.cloud.tencent]
"""

    UCLOUD = r"""
options:
  public_key:
    description:
      - The public half of the API key.
      - The key pair comes whole from the first source that has any of it. These are the task, O(profile),
        E(UCLOUD_PUBLIC_KEY) and E(UCLOUD_PRIVATE_KEY), and the profile that E(UCLOUD_PROFILE) names or else the active one.
    type: str
  private_key:
    description: The private half of the API key.
    type: str
  region:
    description: The region, such as V(cn-bj2). Otherwise from O(profile), E(UCLOUD_REGION) or the active profile.
    type: str
  project_id:
    description: The project, which a sub-account must give. Otherwise from O(profile), E(UCLOUD_PROJECT_ID) or the active profile.
    type: str
  profile:
    description:
      - The name of a profile of the vendor's CLI, in C(~/.ucloud), or in E(UCLOUD_SHARED_CREDENTIAL_FILE) and E(UCLOUD_SHARED_CONFIG_FILE).
      - Without O(endpoint), the module calls E(UCLOUD_API_BASE_URL), or the C(base_url) of the profile that gave the keys, if there is one.
    type: str
attributes:
  action_group:
    description: Use C(group/l7lb.cloud.ucloud) in C(module_defaults) to set the connection once.
    support: full
    membership: [l7lb.cloud.ucloud]
"""

    CLB = r"""
options: {}
attributes:
  action_group:
    description: Use C(group/l7lb.cloud.clb) or C(group/l7lb.cloud.tencent) in C(module_defaults) to set the connection once.
    support: full
    membership: [l7lb.cloud.clb, l7lb.cloud.tencent]
"""
