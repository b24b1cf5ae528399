# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Chooses a task's keys from the first source that has any, and renews temporary keys during a run."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple
from urllib.parse import quote_plus

from . import clock, journal
from .errors import CloudError, ErrorKind, Explanation, SetupError

# A login that ends sooner would end in the middle of a task.
_MIN_LOGIN_SECONDS = 60


class KeySource(NamedTuple):
    """The unchecked keys and settings from one source: the task, the environment or a profile."""

    label: str
    key_id: Any = None
    secret: Any = None
    token: Any = None
    region: Any = None
    project: Any = None
    endpoint: Any = None
    # Why its keys cannot be used, if they cannot.
    unusable: str = ""
    # It holds no keys, but says who issues them.
    has_issuer: bool = False

    @property
    def ends_search(self) -> bool:
        """Return whether the search for keys ends here."""
        return bool(self.key_id or self.secret or self.unusable or self.has_issuer)


@dataclass
class Credentials:
    """The chosen keys, and the region and project that they are used in."""

    key_id: str = field(repr=False)
    secret: str = field(repr=False)
    token: str = field(repr=False)
    region: str
    project: str = ""
    # Where these keys work, if their source says so.
    endpoint: str = ""
    # The same, for a vendor with a host for each service.
    hosts: dict[str, str] = field(default_factory=dict)
    # What else must never be shown: earlier keys, and what was given to get them.
    secrets: set[str] = field(default_factory=set, repr=False)

    def __post_init__(self) -> None:
        self.secrets.update((self.key_id, self.secret, self.token))

    def renew_if_due(self) -> None:
        """Renew the keys if they are about to expire. It runs before each call, and raises CloudError if none work."""

    def discard(self) -> bool:
        """Drop keys that the service has rejected, and return whether there may be others for another try."""
        return False

    def hide_in(self, text: str) -> str:
        """Mask secrets in a text. A service may quote the request, and from 2.22 Ansible masks only what it prints."""
        forms = {form for key in self.secrets if key for form in (key, quote_plus(key))}
        for form in sorted(forms, key=len, reverse=True):
            text = text.replace(form, "********")
        return text


def choose_credentials(
    sources: Iterable[KeySource], pair: str, token: str | None, help_text: str, wants_project: bool = False
) -> Credentials:
    """Return the keys of the first source that has any. Sources are read lazily, so a later broken one does no harm."""
    keys: KeySource | None = None
    region = project = None
    for source in sources:
        if keys is None and source.ends_search:
            if source.unusable or not (source.has_issuer or (source.key_id and source.secret)):
                fault = source.unusable or f"only one of {pair} is set. Give both there, since a pair is never mixed."
                raise SetupError(f"{source.label}: {fault}")
            keys = source
        region, project = region or source.region, project or source.project
        if keys and region and (project or not wants_project):
            break
    if keys is None:
        raise SetupError(f"no credentials. Give {pair}, {help_text}")
    if not region:
        raise SetupError("no region. Give the region option, or set it in the vendor's variables or the profile.")
    key_id, secret = _clean("the key id", keys.key_id), _clean("the secret", keys.secret)
    token, region = _clean("the token", token or keys.token), _clean("region", region)
    return Credentials(key_id, secret, token, region, _clean("project_id", project), str(keys.endpoint or ""))


def _clean(name: str, value: Any) -> str:
    """Return a value without surrounding spaces, checked to be safe in a header."""
    text = str(value or "").strip()
    if not (text.isascii() and text.isprintable()) or " " in text:
        raise SetupError(f"{name} contains a space, a line break or a character outside ASCII. Copy it again.")
    return text


def login_has_expired(expires_at: Any) -> bool:
    """Return whether a CLI's stored login has expired. A time that cannot be read is left to the service."""
    try:
        return 0 < float(expires_at) < time.time() + _MIN_LOGIN_SECONDS
    except (TypeError, ValueError, OverflowError):
        return False


def first_env(*names: str) -> str | None:
    """Return the value of the first of these variables that is set and not empty."""
    return next((os.environ[name] for name in names if os.environ.get(name)), None)


def read_profile_json(path: str, shape: type) -> Any:
    """Return a profile file's content; empty if there is no such file."""
    if "\0" in path:
        raise SetupError(f"profile: {path!a} contains a NUL character. Remove it.")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            content = json.load(file)
    except FileNotFoundError:
        return shape()
    except OSError as error:
        raise SetupError(f"{path} cannot be read: {error.strerror}. Fix that, or give keys and region.") from None
    except ValueError:
        content = None
    if not isinstance(content, shape):
        raise SetupError(f"{path} is not a profile in JSON. Write it again with the vendor's CLI.")
    return content


_RENEWAL_MARGIN_SECONDS = 300
# Between two requests for keys, while those in hand may still work.
_RENEWAL_PAUSE_SECONDS = 15
# Whatever became of the request for keys, the call that needed them was not sent.
_RENEWAL_ERROR_KINDS = {
    ErrorKind.BUSY: ErrorKind.BUSY,
    ErrorKind.NOT_SENT: ErrorKind.NOT_SENT,
    ErrorKind.UNKNOWN: ErrorKind.NOT_SENT,
}


@dataclass(frozen=True, repr=False)
class IssuedKeys:
    """Temporary keys, and their end in Unix seconds."""

    key_id: str
    secret: str
    token: str
    expires_at: float


class RoleCredentials(Credentials):
    """Holds and renews a role's keys. It never holds the caller's, so no failure can leave them in use.

    'issue' asks once. Retries are those of the call that needs the keys, so a write is decided anew after any pause.
    """

    def __init__(self, caller: Credentials, role: str, issue: Callable[[], IssuedKeys]) -> None:
        super().__init__("", "", "", caller.region, hosts=caller.hosts, secrets=caller.secrets)
        self._role = role
        self._issue = issue
        self._renew_at = self._end = -inf

    def renew_if_due(self) -> None:
        if clock.now() < self._renew_at:
            return
        try:
            self._use_keys(self._issue())
        except CloudError as error:
            if clock.now() >= self._end:
                # Without its code, which an adapter would take for the balancer's answer.
                explanation = Explanation(
                    _RENEWAL_ERROR_KINDS.get(error.kind, ErrorKind.DENIED), str(error), "RoleNotAssumed"
                )
                raise CloudError(f"assuming {self._role}", explanation) from None
            journal.trace(f"the keys of {self._role} were not renewed, and stay in use")
            self._renew_at = min(clock.now() + _RENEWAL_PAUSE_SECONDS, self._end)

    def discard(self) -> bool:
        self._renew_at = self._end = -inf
        return True

    def _use_keys(self, keys: IssuedKeys) -> None:
        self.key_id, self.secret, self.token = keys.key_id, keys.secret, keys.token
        self.secrets.update((keys.key_id, keys.secret, keys.token))
        seconds = max(keys.expires_at - time.time(), _RENEWAL_PAUSE_SECONDS)
        self._end = clock.now() + seconds
        self._renew_at = self._end - min(_RENEWAL_MARGIN_SECONDS, seconds / 2)
        journal.trace(f"acting as {self._role}, with keys for {seconds:.0f} s")
