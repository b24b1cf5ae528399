# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the user asks of a run, read from the role's variables."""

from __future__ import annotations

import ipaddress
import re
from typing import Any, NamedTuple

from ansible.module_utils.parsing.convert_bool import boolean

from ...module_utils._model.problems import refusal, shown
from ...module_utils._model.rules import Address, Settings
from .probes import Spares


class VerifyOptions(NamedTuple):
    """The variables of the verify action, checked."""

    confirmation: str
    port: int | None
    spares: Spares
    keep_listener: bool
    report_file: str
    # Where the report goes if it is not named.
    folder: str


def read_request(given: Settings, folder: str) -> VerifyOptions:
    return VerifyOptions(
        str(given.get("verify_confirm", "")),
        _port("verify_port", given["verify_port"]) if "verify_port" in given else None,
        Spares(_backend(given.get("verify_backend")), _ids(given.get("verify_certificates", []))),
        boolean(str(given.get("verify_keep_listener")), strict=False),
        str(given.get("report_file", "")).strip(),
        folder,
    )


def _port(variable: str, given: Any) -> int:
    if not re.fullmatch("[0-9]{1,5}", str(given)) or not 0 < int(given) < 65536:
        raise refusal(f"forward_rules_{variable}", f"has the port {shown(given)}. Give one from 1 to 65535.")
    return int(given)


def _backend(given: Any) -> Address | None:
    if given is None:
        return None
    parts = re.fullmatch(r"\[?([\w.:-]+)\]?:(\w+)", str(given), re.ASCII)
    if not parts:
        message = f"is {shown(given)}. Give an instance id or an IP address with a port, such as 10.0.0.5:8080."
        raise refusal("forward_rules_verify_backend", message)
    port = _port("verify_backend", parts[2])
    try:
        return Address(str(ipaddress.ip_address(parts[1])), port, "ip")
    except ValueError:
        return Address(parts[1], port, "instance_id")


def _ids(given: Any) -> tuple[str, ...]:
    ids = given.split(",") if isinstance(given, str) else given
    if not isinstance(ids, list) or not all(isinstance(one, str) and re.fullmatch(r" *[\w-]+ *", one) for one in ids):
        # Not quoted, since it may be a certificate with its key.
        raise refusal("forward_rules_verify_certificates", "must be a list of the ids of stored certificates.")
    return tuple(dict.fromkeys(one.strip() for one in ids))
