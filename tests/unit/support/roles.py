# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The sandbox's roles, and the ways to ask for them."""

from __future__ import annotations

import re

ARN = "qcs::cam::uin/1:roleName/"
ROLE, READ_ONLY, PARTNER = (f"{ARN}sandbox{kind}-role" for kind in ("", "-readonly", "-partner"))
NO_KEYS = {"secret_id": None, "secret_key": None}
ISSUING = ("AssumeRole", "AssumeRoleWithWebIdentity", "Metadata")


def ways(cloud, folder):
    """The options for each way to get a role, and the name of the role that it gives."""
    (folder / "token").write_text("sandbox-web-token-1\n")
    metadata = {"metadata_endpoint": cloud.sandbox.url}
    by_token = {"role_arn": ROLE, "web_identity_token_file": str(folder / "token")}
    return {
        "assumed": (
            metadata | {"role_arn": PARTNER, "role_external_id": "sandbox-external-id"},
            "sandbox-partner-role",
        ),
        "web": (metadata | NO_KEYS | by_token, "sandbox-role"),
        "instance": (metadata | NO_KEYS | {"instance_role": True}, "sandbox-instance-role"),
        "chained": (metadata | NO_KEYS | {"instance_role": True, "role_arn": ROLE}, "sandbox-role"),
    }


def signers(cloud):
    """The roles whose keys signed the calls about balancers and certificates. None stands for any other keys."""
    return {call.get("role") for call in cloud.sandbox.calls if call["action"] not in ISSUING}


def issuing(cloud):
    return [call for call in cloud.sandbox.calls if call["action"] in ISSUING]


def secrets_in(text):
    return re.findall(r"sandbox-(?:issued|web-token|external-id|secret)\S*", text)
