# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What each place says about keys and roles: the task, the variables, a profile of tccli, the SDK's file."""

from __future__ import annotations

import configparser
import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

from ..._client.credentials import Source, environment, login_has_ended, read_json
from ..._client.errors import SetupError
from ..provider import Options
from .roles import InstanceRole, Role, WebIdentity

# As role_arn: assume none, whatever the variables and profiles say.
NO_ROLE = "none"

_SDK_FILE = "~/.tencentcloud/credentials"
_ASSUME = "TENCENTCLOUD_ASSUME_ROLE_"
_TKE = ("TKE_ROLE_ARN", "TKE_PROVIDER_ID", "TKE_WEB_IDENTITY_TOKEN_FILE")
_INSTANCE_VARIABLE = "TENCENTCLOUD_CAM_ROLE_NAME"
_LOGINS = {"oauth": "tccli auth login", "sso": "tccli sso login"}
_MOST_SECONDS = 43200

Issuer: TypeAlias = "WebIdentity | InstanceRole"


class Place(NamedTuple):
    """The caller is the issuer's role if there is one, or else the source's keys. It then assumes 'role'."""

    source: Source
    issuer: Issuer | None = None
    role: Role | None = None
    hosts: Mapping[str, str] = MappingProxyType({})


def _place(source: Source, issuer: Issuer | None, role: Role | None) -> Place:
    if issuer:
        source = Source(source.label, region=source.region, has_issuer=True)
    return Place(source, issuer, role)


def task(options: Options) -> Place:
    for name in ("role_arn", "web_identity_token_file"):
        if options.get(name) is not None and not options[name].strip():
            raise SetupError(f"{name} is empty, as from an unset variable. Give a value, or leave it out.")
    source = Source("the task", options.get("secret_id"), options.get("secret_key"), region=options.get("region"))
    arn, path = (options.get("role_arn") or "").strip(), options.get("web_identity_token_file")
    role = _role("role_arn", arn) if arn not in ("", NO_ROLE) else None
    callers = {"keys": source.decides, "web_identity_token_file": path, "instance_role": options.get("instance_role")}
    if len(given := [name for name, value in callers.items() if value]) > 1:
        raise SetupError(f"the task gives both {given[0]} and {given[1]}, and only one can be used. Remove the other.")
    if path:
        if not arn:
            role = _role_of_variables()
        if role is None:
            raise SetupError("web_identity_token_file needs the role that the token is for. Give role_arn.")
        return _place(source, WebIdentity("web_identity_token_file", role, _provider(options), path), None)
    if options.get("web_identity_provider"):
        raise SetupError("web_identity_provider needs a token. Give web_identity_token_file, or leave it out.")
    return _place(source, InstanceRole("instance_role") if options.get("instance_role") else None, role)


def variables(options: Options, with_roles: bool) -> Place:
    """Those of tccli, the SDK, Terraform and TKE. As in tccli, a role without keys beats keys."""
    source = Source(
        "the TENCENTCLOUD_ variables",
        environment("TENCENTCLOUD_SECRET_ID"),
        environment("TENCENTCLOUD_SECRET_KEY"),
        environment("TENCENTCLOUD_TOKEN", "TENCENTCLOUD_SECURITY_TOKEN"),
        environment("TENCENTCLOUD_REGION"),
    )
    if not with_roles:
        return Place(source)
    role = _role_of_variables()
    issuers: list[Issuer] = []
    if name := next(filter(environment, (f"{_ASSUME}WEB_IDENTITY_TOKEN", f"{_ASSUME}WEB_IDENTITY_TOKEN_FILE")), None):
        if role is None and (arn := options.get("role_arn")):
            role = _role("role_arn", arn)
        if role is None:
            raise SetupError(f"{name} needs the role that the token is for. Set {_ASSUME}ARN, or give role_arn.")
        path, token = (os.environ[name], "") if name.endswith("_FILE") else ("", os.environ[name])
        issuers.append(WebIdentity(name, role, _provider(options), path, token))
        role = None
    if environment("TKE_ROLE_ARN", "TKE_WEB_IDENTITY_TOKEN_FILE"):
        if missing := [name for name in _TKE if not environment(name)]:
            raise SetupError(f"the TKE_ variables ask for a role, but lack {' and '.join(missing)}. Set all, or none.")
        arn, provider, path = (os.environ[name] for name in _TKE)
        issuers.append(WebIdentity("TKE_WEB_IDENTITY_TOKEN_FILE", _role("TKE_ROLE_ARN", arn), provider, path))
    if environment(_INSTANCE_VARIABLE) and options.get("instance_role") is not False:
        issuers.append(InstanceRole(_INSTANCE_VARIABLE, os.environ[_INSTANCE_VARIABLE].strip()))
    if len(issuers) > 1:
        raise SetupError(
            f"{issuers[0].label} and {issuers[1].label} are both set, and only one can be used. Unset one."
        )
    return _place(source, issuers[0] if issuers else None, role)


def _role_of_variables() -> Role | None:
    arns = {name: os.environ[name].strip() for name in ("TENCENTCLOUD_ROLE_ARN", f"{_ASSUME}ARN") if environment(name)}
    if len(set(arns.values())) > 1:
        raise SetupError(f"{' and '.join(arns)} name different roles. Unset one.")
    return _role(*next(iter(arns.items()))) if arns else None


def _role(label: str, arn: str, session_name: str = "") -> Role:
    """The variables give the details of any role."""
    seconds = (environment(f"{_ASSUME}SESSION_DURATION") or str(Role.seconds)).strip()
    if not (seconds.isdecimal() and len(seconds) < 10 and 0 < int(seconds) <= _MOST_SECONDS):
        raise SetupError(f"{_ASSUME}SESSION_DURATION must be a number of seconds from 1 to {_MOST_SECONDS}.")
    session_name = session_name or environment("TENCENTCLOUD_ROLE_SESSION_NAME", f"{_ASSUME}SESSION_NAME") or ""
    return Role(label, arn.strip(), session_name, environment(f"{_ASSUME}EXTERNAL_ID") or "", int(seconds))


def _provider(options: Options) -> str:
    return options.get("web_identity_provider") or environment(f"{_ASSUME}PROVIDER_ID") or "OIDC"


def profile(name: str, options: Options, required: bool) -> Place:
    """A profile of tccli."""
    path = f"~/.tccli/{name}.credential"
    keys = read_json(path, dict)
    if required and not keys:
        raise SetupError(f"there is no profile '{name}': {path} is missing or empty. Create it with tccli configure.")
    configuration = read_json(f"~/.tccli/{name}.configure", dict)
    system = configuration.get("_sys_param")
    region = (system if isinstance(system, dict) else configuration).get("region")
    kind, arn = str(keys.get("type")), keys.get("role-arn")
    role = _role(path, str(arn), str(keys.get("role-session-name") or "")) if arn else None
    issuer, unusable = None, ""
    if kind == "cvm-role" and options.get("instance_role") is False:
        unusable = "it asks for the instance's role, but instance_role is false. Change one of them."
    elif kind == "cvm-role":
        issuer = InstanceRole(path)
    elif kind in _LOGINS and login_has_ended(keys.get("expiresAt")):
        unusable = f"its login has expired. Log in again with: {_LOGINS[kind]} --profile {name}"
    elif required and not (keys.get("secretId") or keys.get("secretKey")):
        unusable = "it holds no keys. Log in with tccli, or give secret_id and secret_key."
    source = Source(path, keys.get("secretId"), keys.get("secretKey"), keys.get("token"), region, unusable=unusable)
    hosts = {
        service: str(settings.get("endpoint") or "")
        for service, settings in configuration.items()
        if isinstance(settings, dict)
    }
    return _place(source, issuer, role)._replace(hosts=hosts)


def sdk_file() -> Place:
    """The default section of the SDK's credentials file."""
    parser = configparser.ConfigParser(interpolation=None)
    try:
        parser.read(os.path.expanduser(_SDK_FILE), encoding="utf-8-sig")
    except (configparser.Error, UnicodeError):
        # The parser's own message would quote the line, and with it a key.
        raise SetupError(f"{_SDK_FILE} is not a valid INI file. Correct it, or give keys and region.") from None
    key_id, secret = (parser.get("default", name, fallback=None) for name in ("secret_id", "secret_key"))
    return Place(Source(_SDK_FILE, key_id, secret))
