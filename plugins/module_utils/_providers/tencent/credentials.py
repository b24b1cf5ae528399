# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Tencent's keys: from the task, the vendor's variables, or the profiles of its CLI and SDK."""

from __future__ import annotations

import configparser
import os
from collections.abc import Iterator, Mapping
from typing import Any

from ..._client.credentials import Credentials, Source, choose, environment, read_json
from ..._client.errors import SetupError

TENCENT_OPTIONS: dict[str, dict[str, Any]] = {
    "secret_id": {"type": "str", "no_log": True},
    "secret_key": {"type": "str", "no_log": True},
}
_SDK_FILE = "~/.tencentcloud/credentials"


def tencent_credentials(options: Mapping[str, Any]) -> Credentials:
    help_text = "set TENCENTCLOUD_SECRET_ID and TENCENTCLOUD_SECRET_KEY, or name a tccli profile."
    return choose(_sources(options), "secret_id and secret_key", options.get("security_token"), help_text)


def _sources(options: Mapping[str, Any]) -> Iterator[Source]:
    """The places that may hold keys, in order of precedence."""
    yield Source("the task", options.get("secret_id"), options.get("secret_key"), region=options.get("region"))
    if options.get("profile"):
        yield _profile(options["profile"], required=True)
    yield Source(
        "the TENCENTCLOUD_ variables",
        environment("TENCENTCLOUD_SECRET_ID"),
        environment("TENCENTCLOUD_SECRET_KEY"),
        environment("TENCENTCLOUD_TOKEN", "TENCENTCLOUD_SECURITY_TOKEN"),
        environment("TENCENTCLOUD_REGION"),
    )
    named = environment("TCCLI_PROFILE", "TENCENTCLOUD_PROFILE")
    yield _profile(named or "default", required=bool(named))
    yield _sdk_file()


def _profile(name: str, required: bool) -> Source:
    """A profile of tccli."""
    path = f"~/.tccli/{name}.credential"
    keys = read_json(path, dict)
    if required and not keys:
        raise SetupError(f"there is no profile '{name}': {path} is missing or empty. Create it with tccli configure.")
    configuration = read_json(f"~/.tccli/{name}.configure", dict)
    system = configuration.get("_sys_param")
    region = (system if isinstance(system, dict) else configuration).get("region")
    unusable = ""
    if keys.get("role-arn") or keys.get("type") == "cvm-role":
        # Its own keys would act as another identity than the one that the user means.
        unusable = "it assumes a role, which these modules do not do. Give the role's temporary keys and token."
    elif required and not (keys.get("secretId") or keys.get("secretKey")):
        unusable = "it holds no keys. Log in with tccli, or give secret_id and secret_key."
    return Source(path, keys.get("secretId"), keys.get("secretKey"), keys.get("token"), region, unusable=unusable)


def _sdk_file() -> Source:
    """The default section of the SDK's credentials file."""
    parser = configparser.ConfigParser(interpolation=None)
    try:
        parser.read(os.path.expanduser(_SDK_FILE), encoding="utf-8-sig")
    except (configparser.Error, UnicodeError):
        # The parser's own message would quote the line, and with it a key.
        raise SetupError(f"{_SDK_FILE} is not a valid INI file. Correct it, or give keys and region.") from None
    key_id, secret = (parser.get("default", name, fallback=None) for name in ("secret_id", "secret_key"))
    return Source(_SDK_FILE, key_id, secret)
