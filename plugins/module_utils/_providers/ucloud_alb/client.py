# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Calls UCloud's API: chooses the keys, signs the forms, and explains the return codes."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

from ..._http import errors
from ..._http.client import ApiResponse, Client, Params, flatten
from ..._http.credentials import (
    Credentials,
    KeySource,
    choose_credentials,
    first_env,
    login_has_expired,
    read_profile_json,
)
from ..._http.errors import CloudError, ErrorKind, Explanation, SetupError
from ..._model.secret_values import is_secret_header
from ..provider import Options

_REFUSED, _DENIED, _UNKNOWN = ErrorKind.REFUSED, ErrorKind.DENIED, ErrorKind.UNKNOWN
_NO_LISTENER = Explanation(_REFUSED, "no such listener. It may just have been deleted; run again.", "NoSuchListener")
_NO_TARGET = Explanation(_REFUSED, "no such target. It may just have been removed; run again.", "NoSuchTarget")
_UNSIGNED = "the call arrived without its signature. Check endpoint and any proxy."
_LOCKED = "the account's security lock refused the call. Release it in the console."
_BAD_CERTIFICATE = (
    "the service cannot use the certificate or its key. "
    "If the key is in PKCS#8, try the older form: 'openssl pkey -traditional -in FILE'."
)
_RULE_FAULT = Explanation(_UNKNOWN, errors.SERVER_FAULT, "RuleOperationFailed")

# The vendor publishes no codes for this balancer. Those from 4000 up are its classic balancer's.
CODES = {
    110: Explanation(_UNKNOWN, "the gateway got no answer in time. Run again.", "GatewayTimeout"),
    130: Explanation(_UNKNOWN, errors.SERVER_FAULT, "GatewayFault"),
    150: Explanation(_UNKNOWN, "the service is unavailable. Run again later.", "ServiceUnavailable"),
    153: Explanation(ErrorKind.BUSY, errors.THROTTLED, "Throttled"),
    160: Explanation(_DENIED, "the call arrived without its action. Check endpoint and any proxy.", "MissingAction"),
    161: Explanation(_DENIED, "this endpoint does not offer the action. Check endpoint.", "UnknownAction"),
    170: Explanation(_DENIED, _UNSIGNED, "MissingSignature"),
    171: Explanation(_DENIED, "the signature was rejected. Check public_key and private_key.", "BadSignature"),
    172: Explanation(_DENIED, "the key is unknown. Check public_key.", "NoSuchUser"),
    174: Explanation(_DENIED, errors.BAD_TOKEN, "NoSuchToken"),
    220: Explanation(_REFUSED, "a parameter is missing. A sub-account must give project_id.", "MissingParameter"),
    230: Explanation(_REFUSED, f"{errors.BAD_PARAMETER} Check region too.", "BadParameter"),
    292: Explanation(_DENIED, "no such project. Check project_id.", "NoSuchProject"),
    293: Explanation(_DENIED, "the account may not use this zone. Check region.", "ZoneNotPermitted"),
    294: Explanation(_DENIED, "calls from this host's address are refused. Allow it for the key.", "AddressRefused"),
    295: Explanation(_DENIED, _LOCKED, "SecurityLock"),
    299: Explanation(_DENIED, errors.NOT_PERMITTED, "NotPermitted"),
    **dict.fromkeys((4088, 4143), _NO_LISTENER),
    **dict.fromkeys((4093, 4148), _NO_TARGET),
    **dict.fromkeys((4075, 4096, 4097, 4098, 4099), _RULE_FAULT),
    4077: Explanation(_REFUSED, "the rule needs a backend. Give it one.", "RuleNeedsBackend"),
    4107: Explanation(_REFUSED, "the port is taken. Give another, or run again.", "PortTaken"),
    4111: Explanation(_REFUSED, _BAD_CERTIFICATE, "BadCertificate"),
    4109: Explanation(_REFUSED, "the host is in the pool already. Run again.", "TargetExists"),
    4117: Explanation(_REFUSED, "the listener has no default rule. Ask the vendor to restore it.", "NoDefaultRule"),
    4207: Explanation(_REFUSED, "a quota is used up. Remove what is not needed, or have it raised.", "QuotaExhausted"),
    4993: Explanation(_REFUSED, "a value is too long. Shorten it.", "TooLong"),
    4997: Explanation(_REFUSED, "a value has a character that the service refuses. Remove it.", "IllegalCharacter"),
    63030: Explanation(_REFUSED, "the rule has no condition. Give it a domain or a url.", "EmptyRule"),
    63031: Explanation(_REFUSED, "the service cannot use this regex. Simplify it.", "BadRegex"),
    63032: Explanation(_REFUSED, "the backend is in another VPC. Use one in the balancer's.", "OtherVpc"),
}


def sign(form: Mapping[str, str], private_key: str) -> str:
    """Return the signature of a form."""
    text = "".join(name + form[name] for name in sorted(form)) + private_key
    return hashlib.sha1(text.encode()).hexdigest()


def _secret_headers(form: Mapping[str, str]) -> Iterator[str]:
    """Yield the secret values of the headers that a call inserts. A short one is left out, since any text may hold it."""
    for name, value in form.items():
        is_header = name.endswith(".InsertHeaderConfig.Value")
        if is_header and len(value) > 5 and is_secret_header(form.get(name.removesuffix("Value") + "Key"), value):
            yield value


class UcloudClient(Client):
    """A client for UCloud's API."""

    def _exchange(self, action: str, params: Params) -> ApiResponse:
        keys = self.credentials
        common = {
            "Action": action,
            "Region": keys.region,
            "ProjectId": keys.project,
            "PublicKey": keys.key_id,
            "SecurityToken": keys.token,
        }
        # The vendor's SDKs disagree on how to sign an empty value, so none is sent.
        form = {name: value for name, value in flatten(params | common) if value}
        # The service may quote a header that it refuses.
        keys.secrets.update(_secret_headers(form))
        form["Signature"] = sign(form, keys.secret)
        reply = self.transport.post_form(action, form)
        request_id, code = reply.headers.get("X-UCLOUD-REQUEST-UUID", ""), reply.body.get("RetCode")
        if not isinstance(code, int):
            raise CloudError(action, self.transport.garbled("is not one of UCloud's API"))
        if code:
            explanation = CODES.get(code) or Explanation(_REFUSED, errors.UNLISTED, "Unlisted")
            raise CloudError(action, explanation, code, keys.hide_in(str(reply.body.get("Message") or "")), request_id)
        return ApiResponse(reply.body, request_id)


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
