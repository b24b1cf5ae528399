# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Chooses who a task acts as on Tencent, from the task, the variables, tccli's profiles and the SDK's file."""

from __future__ import annotations

import configparser
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import tee
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

from ..._http.credentials import (
    Credentials,
    KeySource,
    choose_credentials,
    first_env,
    login_has_expired,
    read_profile_json,
)
from ..._http.errors import SetupError
from ..provider import Options
from .roles import InstanceRole, Role, WebIdentity, assume_role, instance_credentials, web_identity_credentials

# As role_arn: assume none, whatever the variables and profiles say.
NO_ROLE = "none"

_SDK_FILES = ("~/.tencentcloud/credentials", "/etc/tencentcloud/credentials")
_ASSUME_PREFIX = "TENCENTCLOUD_ASSUME_ROLE_"
_TOKEN_VARIABLES = (f"{_ASSUME_PREFIX}WEB_IDENTITY_TOKEN", f"{_ASSUME_PREFIX}WEB_IDENTITY_TOKEN_FILE")
_TKE_VARIABLES = ("TKE_ROLE_ARN", "TKE_PROVIDER_ID", "TKE_WEB_IDENTITY_TOKEN_FILE")
_INSTANCE_VARIABLE = "TENCENTCLOUD_CAM_ROLE_NAME"
_LOGINS = {"oauth": "tccli auth login", "sso": "tccli sso login"}
_MAX_SESSION_SECONDS = 43200

Issuer: TypeAlias = "WebIdentity | InstanceRole"


class IdentitySource(NamedTuple):
    """The keys and roles that one source names. The caller (the issuer's role, or else the keys) assumes 'role'."""

    key_source: KeySource
    issuer: Issuer | None = None
    role: Role | None = None
    hosts: Mapping[str, str] = MappingProxyType({})


def _identity_source(key_source: KeySource, issuer: Issuer | None, role: Role | None) -> IdentitySource:
    if issuer:
        key_source = KeySource(key_source.label, region=key_source.region, has_issuer=True)
    return IdentitySource(key_source, issuer, role)


def read_task(options: Options) -> IdentitySource:
    for name in ("role_arn", "web_identity_token_file"):
        if options.get(name) is not None and not options[name].strip():
            raise SetupError(f"{name} is empty, as from an unset variable. Give a value, or leave it out.")
    key_source = KeySource(
        "the task", options.get("secret_id"), options.get("secret_key"), region=options.get("region")
    )
    arn, path = (options.get("role_arn") or "").strip(), options.get("web_identity_token_file")
    role = _make_role("role_arn", arn) if arn not in ("", NO_ROLE) else None
    callers = {
        "keys": key_source.ends_search,
        "web_identity_token_file": path,
        "instance_role": options.get("instance_role"),
    }
    if len(given := [name for name, value in callers.items() if value]) > 1:
        raise SetupError(f"the task gives both {given[0]} and {given[1]}, and only one can be used. Remove the other.")
    if path:
        if not arn:
            role = _role_of_variables()
        if role is None:
            raise SetupError("web_identity_token_file needs the role that the token is for. Give role_arn.")
        issuer = WebIdentity("web_identity_token_file", role, _identity_provider(options), path)
        return _identity_source(key_source, issuer, None)
    if options.get("web_identity_provider"):
        raise SetupError("web_identity_provider needs a token. Give web_identity_token_file, or leave it out.")
    return _identity_source(key_source, InstanceRole("instance_role") if options.get("instance_role") else None, role)


def read_variables(options: Options, with_roles: bool) -> IdentitySource:
    """Read the variables of tccli, the SDK, Terraform and TKE. As in tccli, a role without keys beats keys."""
    key_source = KeySource(
        "the TENCENTCLOUD_ variables",
        first_env("TENCENTCLOUD_SECRET_ID"),
        first_env("TENCENTCLOUD_SECRET_KEY"),
        first_env("TENCENTCLOUD_TOKEN", "TENCENTCLOUD_SECURITY_TOKEN"),
        first_env("TENCENTCLOUD_REGION"),
    )
    if not with_roles:
        return IdentitySource(key_source)
    role = _role_of_variables()
    issuers: list[Issuer] = []
    if name := next(filter(first_env, _TOKEN_VARIABLES), None):
        if role is None and (arn := options.get("role_arn")):
            role = _make_role("role_arn", arn)
        if role is None:
            raise SetupError(f"{name} needs the role that the token is for. Set {_ASSUME_PREFIX}ARN, or give role_arn.")
        path, token = (os.environ[name], "") if name.endswith("_FILE") else ("", os.environ[name])
        issuers.append(WebIdentity(name, role, _identity_provider(options), path, token))
        role = None
    if first_env("TKE_ROLE_ARN", "TKE_WEB_IDENTITY_TOKEN_FILE"):
        if missing := [name for name in _TKE_VARIABLES if not first_env(name)]:
            raise SetupError(f"the TKE_ variables ask for a role, but lack {' and '.join(missing)}. Set all, or none.")
        arn, provider, path = (os.environ[name] for name in _TKE_VARIABLES)
        issuers.append(WebIdentity("TKE_WEB_IDENTITY_TOKEN_FILE", _make_role("TKE_ROLE_ARN", arn), provider, path))
    if first_env(_INSTANCE_VARIABLE) and options.get("instance_role") is not False:
        issuers.append(InstanceRole(_INSTANCE_VARIABLE, os.environ[_INSTANCE_VARIABLE].strip()))
    if len(issuers) > 1:
        raise SetupError(
            f"{issuers[0].label} and {issuers[1].label} are both set, and only one can be used. Unset one."
        )
    return _identity_source(key_source, issuers[0] if issuers else None, role)


def _role_of_variables() -> Role | None:
    arns = {
        name: os.environ[name].strip() for name in ("TENCENTCLOUD_ROLE_ARN", f"{_ASSUME_PREFIX}ARN") if first_env(name)
    }
    if len(set(arns.values())) > 1:
        raise SetupError(f"{' and '.join(arns)} name different roles. Unset one.")
    return _make_role(*next(iter(arns.items()))) if arns else None


def _make_role(label: str, arn: str, session_name: str = "") -> Role:
    """Build a role, with the session's details from the variables."""
    seconds = (first_env(f"{_ASSUME_PREFIX}SESSION_DURATION") or str(Role.seconds)).strip()
    if not (seconds.isdecimal() and len(seconds) < 10 and 0 < int(seconds) <= _MAX_SESSION_SECONDS):
        raise SetupError(
            f"{_ASSUME_PREFIX}SESSION_DURATION must be a number of seconds from 1 to {_MAX_SESSION_SECONDS}."
        )
    session_name = session_name or first_env("TENCENTCLOUD_ROLE_SESSION_NAME", f"{_ASSUME_PREFIX}SESSION_NAME") or ""
    return Role(label, arn.strip(), session_name, first_env(f"{_ASSUME_PREFIX}EXTERNAL_ID") or "", int(seconds))


def _identity_provider(options: Options) -> str:
    return options.get("web_identity_provider") or first_env(f"{_ASSUME_PREFIX}PROVIDER_ID") or "OIDC"


def read_profile(name: str, options: Options, required: bool) -> IdentitySource:
    """Read a profile of tccli."""
    path = f"~/.tccli/{name}.credential"
    keys = read_profile_json(path, dict)
    if required and not keys:
        raise SetupError(f"there is no profile '{name}': {path} is missing or empty. Create it with tccli configure.")
    configuration = read_profile_json(f"~/.tccli/{name}.configure", dict)
    system = configuration.get("_sys_param")
    region = (system if isinstance(system, dict) else configuration).get("region")
    kind, arn = str(keys.get("type")), keys.get("role-arn")
    role = _make_role(path, str(arn), str(keys.get("role-session-name") or "")) if arn else None
    issuer, unusable = None, ""
    if kind == "cvm-role" and options.get("instance_role") is False:
        unusable = "it asks for the instance's role, but instance_role is false. Change one of them."
    elif kind == "cvm-role":
        issuer = InstanceRole(path)
    elif kind in _LOGINS and login_has_expired(keys.get("expiresAt")):
        unusable = f"its login has expired. Log in again with: {_LOGINS[kind]} --profile {name}"
    elif required and not (keys.get("secretId") or keys.get("secretKey")):
        unusable = "it holds no keys. Log in with tccli, or give secret_id and secret_key."
    key_source = KeySource(
        path, keys.get("secretId"), keys.get("secretKey"), keys.get("token"), region, unusable=unusable
    )
    hosts = {
        service: str(settings.get("endpoint") or "")
        for service, settings in configuration.items()
        if isinstance(settings, dict)
    }
    return _identity_source(key_source, issuer, role)._replace(hosts=hosts)


def read_sdk_file() -> IdentitySource:
    """Read the default section of the SDK's credentials file: the user's if there is one, or else the machine's."""
    path = next((one for one in _SDK_FILES if os.path.exists(os.path.expanduser(one))), _SDK_FILES[0])
    parser = configparser.ConfigParser(interpolation=None)
    try:
        parser.read(os.path.expanduser(path), encoding="utf-8-sig")
    except (configparser.Error, UnicodeError):
        # The parser's own message would quote the line, and with it a key.
        raise SetupError(f"{path} is not a valid INI file. Correct it, or give keys and region.") from None
    key_id, secret = (parser.get("default", name, fallback=None) for name in ("secret_id", "secret_key"))
    return IdentitySource(KeySource(path, key_id, secret))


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
