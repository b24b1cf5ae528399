# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Chooses UCloud's keys from the task, the vendor's variables, or the profiles of its CLI."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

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


def ucloud_credentials(options: Options) -> Credentials:
    help_text = "set UCLOUD_PUBLIC_KEY and UCLOUD_PRIVATE_KEY, or name a profile of the ucloud CLI."
    pair = "public_key and private_key"
    return choose_credentials(_sources(options), pair, options.get("security_token"), help_text, wants_project=True)


def _sources(options: Options) -> Iterator[KeySource]:
    """Yield the sources that may hold keys, in order of precedence."""
    public, private, region, project = map(options.get, ("public_key", "private_key", "region", "project_id"))
    yield KeySource("the task", public, private, region=region, project=project)
    if options.get("profile"):
        yield _profile(options["profile"])
    public, private = first_env("UCLOUD_PUBLIC_KEY"), first_env("UCLOUD_PRIVATE_KEY")
    region, project = first_env("UCLOUD_REGION"), first_env("UCLOUD_PROJECT_ID")
    yield KeySource("the UCLOUD_ variables", public, private, region=region, project=project)
    # Another profile's project must not be mixed into the one that the task names.
    if not options.get("profile"):
        yield _profile(first_env("UCLOUD_PROFILE"))


def _profile(name: str | None) -> KeySource:
    """Read the named profile of the ucloud CLI, or else its active one."""
    keys_path = first_env("UCLOUD_SHARED_CREDENTIAL_FILE") or "~/.ucloud/credential.json"
    all_keys = _by_profile(keys_path)
    all_settings = _by_profile(first_env("UCLOUD_SHARED_CONFIG_FILE") or "~/.ucloud/config.json")
    chosen = name or next((one for one, settings in all_settings.items() if settings.get("active")), "default")
    keys, settings = all_keys.get(chosen, {}), all_settings.get(chosen, {})
    if name and not (keys or settings):
        raise SetupError(f"there is no profile {name!r} in {keys_path}. Create it with ucloud config add.")
    has_keys = keys.get("public_key") or keys.get("private_key")
    by_browser, unusable = keys.get("auth_mode") == "oauth", ""
    if by_browser and not has_keys:
        unusable = "it holds a browser login and no keys. Add them, or give public_key and private_key."
    elif by_browser and login_has_expired(keys.get("expires_at")):
        # Its keys are left over from before the login, which may have been to another account.
        unusable = "its login has expired. Log in again with 'ucloud auth login', or give public_key and private_key."
    elif name and not has_keys:
        unusable = "it holds no keys. Add them, or give public_key and private_key."
    return KeySource(
        f"the profile '{chosen}'",
        keys.get("public_key"),
        keys.get("private_key"),
        region=settings.get("region"),
        project=settings.get("project_id"),
        endpoint=settings.get("base_url"),
        unusable=unusable,
    )


def _by_profile(path: str) -> dict[str, dict[str, Any]]:
    return {str(entry.get("profile")): entry for entry in read_profile_json(path, list) if isinstance(entry, dict)}
