# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Chooses who a task acts as on Tencent: a caller, and the role that the caller assumes, if any."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import tee
from typing import Any

from ..._http.credentials import Credentials, choose_credentials, first_env
from ..._http.errors import SetupError
from ..provider import Options
from .issuers import assume_role, instance_credentials, web_identity_credentials
from .places import NO_ROLE, IdentitySource, read_profile, read_sdk_file, read_task, read_variables
from .roles import InstanceRole, Role, WebIdentity

TENCENT_OPTIONS: dict[str, dict[str, Any]] = {
    "secret_id": {"type": "str", "no_log": True},
    "secret_key": {"type": "str", "no_log": True},
    "role_arn": {"type": "str"},
    "role_session_name": {"type": "str"},
    "role_external_id": {"type": "str", "no_log": True},
    "web_identity_token_file": {"type": "path", "no_log": False},
    "web_identity_provider": {"type": "str"},
    "instance_role": {"type": "bool"},
    "metadata_endpoint": {"type": "str"},
}
_PROFILE_VARIABLES = ("TCCLI_PROFILE", "TENCENTCLOUD_PROFILE")


def tencent_credentials(options: Options) -> Credentials:
    """Choose a task's credentials. Nothing is sent: a role is assumed when the first call needs its keys."""
    help_text = "set TENCENTCLOUD_SECRET_ID and TENCENTCLOUD_SECRET_KEY, name a tccli profile, or set instance_role."
    for_keys, for_role = tee(_identity_sources(options))
    sources = (identity.key_source for identity in for_keys)
    credentials = choose_credentials(sources, "secret_id and secret_key", options.get("security_token"), help_text)
    caller, role = _caller_and_role(for_role)
    credentials.hosts.update(caller.hosts)
    if caller.issuer and credentials.token:
        raise SetupError(
            f"security_token belongs to keys, but {caller.issuer.label} is used in their place. Remove one."
        )
    if _wants_no_role(options):
        role = None
    elif not options.get("role_arn"):
        role = _role_of_profile(options.get("profile"), options) or role
        _refuse_ignored_role(caller, role, options)
        for name in ("role_session_name", "role_external_id"):
            if options.get(name) and not (role or isinstance(caller.issuer, WebIdentity)):
                raise SetupError(f"{name} is given, but no role. Give role_arn, or leave it out.")

    if isinstance(caller.issuer, InstanceRole):
        credentials = instance_credentials(caller.issuer, credentials, options)
    elif isinstance(caller.issuer, WebIdentity):
        credentials = web_identity_credentials(caller.issuer, credentials, options)
        if role and role.arn == caller.issuer.role.arn:
            role = None
    return assume_role(role, credentials, options) if role else credentials


def _wants_no_role(options: Options) -> bool:
    return (options.get("role_arn") or "").strip() == NO_ROLE


def _identity_sources(options: Options) -> Iterator[IdentitySource]:
    """Yield the sources that may hold keys, in order of precedence."""
    first = [read_task(options)]
    yield first[0]
    if options.get("profile"):
        first.append(read_profile(options["profile"], options, required=True))
        yield first[1]
    # Once the caller is known, only a region is looked for.
    is_open = not any(identity.key_source.ends_search for identity in first)
    yield read_variables(options, with_roles=is_open and not _wants_no_role(options))
    named = first_env(*_PROFILE_VARIABLES)
    yield read_profile(named or "default", options, required=bool(named))
    yield read_sdk_file()


def _caller_and_role(in_order: Iterable[IdentitySource]) -> tuple[IdentitySource, Role | None]:
    """Return the first source with keys, and the first role that is named up to there."""
    role = None
    for identity in in_order:
        role = role or identity.role
        if identity.key_source.ends_search:
            return identity, role
    raise SetupError("no credentials.")


def _role_of_profile(name: str | None, options: Options) -> Role | None:
    # A broken profile is no obstacle to a task that has keys.
    with suppress(SetupError):
        return read_profile(name, options, required=True).role if name else None
    return None


def _refuse_ignored_role(caller: IdentitySource, role: Role | None, options: Options) -> None:
    """Fail if the environment asks for a role that is not used. It is not assumed: the keys may be another account's."""
    ambient = read_variables(options, with_roles=True)
    asked: list[Role | InstanceRole] = [ambient.role] if ambient.role else []
    if isinstance(ambient.issuer, WebIdentity):
        asked.append(ambient.issuer.role)
    elif ambient.issuer and not isinstance(caller.issuer, InstanceRole):
        asked.append(ambient.issuer)
    if not (asked or options.get("profile")) and (own := _role_of_profile(first_env(*_PROFILE_VARIABLES), options)):
        asked.append(own)
    used = {role.arn} if role else set()
    if isinstance(caller.issuer, WebIdentity):
        used.add(caller.issuer.role.arn)
    for one in asked:
        if isinstance(one, InstanceRole) or one.arn not in used:
            raise SetupError(
                f"{one.label} asks for a role, but the credentials come from {caller.key_source.label}. "
                f"Give role_arn to say which role they assume, or role_arn: {NO_ROLE} to use them as they are."
            )
