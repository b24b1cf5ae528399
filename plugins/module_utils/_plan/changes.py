# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines what every change can do, and the changes of a listener, its certificates, its domains and its targets."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._model.certificates import Certificate, Tls
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import TASK, Findings, listing
from .._model.rules import Address, Backend, Backends, Key, Settings
from .diff import value_text

CREATE, UPDATE, DELETE = "create", "update", "delete"

# The statuses of a change.
PLANNED, DONE, FAILED, UNCONFIRMED, PENDING = "planned", "done", "failed", "unknown", "pending"
# Failed, with part of the change made.
PARTIAL = "partial"


def backends_view(backends: Backends) -> list[Settings]:
    """List backends as a change in a result shows them."""
    views = []
    for address, backend in sorted(backends.items()):
        view = address.entry(backend.weight)
        views.append(view if backend.enabled else view | {"enabled": False})
    return views


class WatchedValue(NamedTuple):
    """One value that a change bears on. None stands for 'not there'."""

    name: str
    # When the plan was made, as the plan wants it, and as it is.
    was: Any
    planned: Any
    now: Any
    is_setting: bool = False


@dataclass(frozen=True, eq=False)
class Change(ABC):
    """All that the pipeline needs to know of a change, whatever its kind."""

    # The listener as it was when the change was planned.
    listener: Listener
    key: Key

    def __str__(self) -> str:
        return str(self.key)

    @abstractmethod
    def view(self) -> dict[str, Any]:
        """Return its entry in a result's 'changes'."""

    @abstractmethod
    def state_in(self, listener: Listener) -> object:
        """Return all of a listener that work on this change could alter."""

    @abstractmethod
    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        """Return whether a read shows the change as made.

        Unless 'exactly', settings and weights may read back otherwise than they were written.
        """

    def warn_of_read_back(self, listener: Listener, findings: Findings) -> None:  # noqa: B027 - optional
        """Warn of what the service stored otherwise than it was written. It is called for a change that is done."""

    def values_at_stake(self, listener: Listener) -> Iterator[WatchedValue]:
        """Yield what it would overwrite or take away, besides the values of a rule."""
        return iter(())

    def where_requests_go(self, listener: Listener) -> str:
        """Say in a sentence what serves its requests now, for the message of a failure."""
        return ""

    def fingerprint(self) -> str:
        """Return its part of the plan's id, or an empty text if it has none."""
        return json.dumps(self.view(), sort_keys=True)


class DomainChange(Change):
    """The removal of a domain that has no rule."""

    def view(self) -> dict[str, Any]:
        return {"action": DELETE, **self.key.view(), "before": {"backends": []}, "after": None}

    def state_in(self, listener: Listener) -> object:
        return self.key.domain in listener.empty_domains

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return not self.state_in(listener)


@dataclass(frozen=True, eq=False)
class TargetChange(Change):
    """A change to one of the listener's targets that no rule's change shows."""

    address: Address
    # None removes the target.
    enabled: bool | None

    def __str__(self) -> str:
        return f"the target {self.address}"

    def view(self) -> dict[str, Any]:
        target = self.listener.targets.get(self.address, Backend(1, enabled=False))
        before = {"backends": backends_view({self.address: target})}
        view = {"action": DELETE, **self.key.view(), "target": str(self.address), "before": before, "after": None}
        if self.enabled is None:
            return view
        after = backends_view({self.address: target._replace(enabled=self.enabled)})
        return view | {"action": UPDATE, "after": {"backends": after}}

    def state_in(self, listener: Listener) -> object:
        if self.address in listener.targets:
            return listener.targets[self.address].enabled
        return False if self.address in listener.unfinished_targets else None

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return self.state_in(listener) == self.enabled


@dataclass(frozen=True, eq=False)
class SavedWeightChange(Change):
    """A new weight for a drained backend. It goes to the store, before the first write, and not to the service."""

    address: Address
    before: int | None
    after: int

    def view(self) -> dict[str, Any]:
        before, after = ({"saved_weight": {str(self.address): weight}} for weight in (self.before, self.after))
        return {"action": UPDATE, **self.key.view(), "before": before, "after": after}

    def state_in(self, listener: Listener) -> object:
        return None

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class HeldChange(Change):
    """A change to a blocked rule. It goes to the store, and reaches the service when the block is lifted."""

    inner: Change

    def view(self) -> dict[str, Any]:
        return self.inner.view() | {"held": True}

    def state_in(self, listener: Listener) -> object:
        return None

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class ListenerChange(Change):
    """Creates a listener, changes its settings, or deletes it."""

    # The settings to write; None deletes it.
    settings: Settings | None

    def __str__(self) -> str:
        return f"the listener on port {self.listener.ref.port}"

    @property
    def action(self) -> str:
        if self.settings is None:
            return DELETE
        return UPDATE if self.listener.exists else CREATE

    def view(self) -> dict[str, Any]:
        listener, before, after = self.listener, None, self.settings
        if after is None:
            before = {"protocol": listener.ref.protocol, **listener.settings}
            before |= {"redirected_from": listener.redirected_from} if listener.redirected_from else {}
        elif listener.exists:
            before = {name: listener.settings.get(name) for name in after}
        else:
            after = {"protocol": listener.ref.protocol, **after}
        return _change_view(self, "listener", self.action, before, after)

    def fingerprint(self) -> str:
        # A new listener has no id to tie the plan to its balancer.
        return json.dumps([self.listener.ref.balancer.id, self.view()], sort_keys=True)

    def pending_settings(self, listener: Listener) -> Settings:
        return {name: value for name, value in (self.settings or {}).items() if listener.settings.get(name) != value}

    def state_in(self, listener: Listener) -> object:
        return listener.exists and (listener.settings, listener.redirected_from)

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        if self.settings is None:
            return not listener.exists
        ready = listener.exists and not listener.in_flux and not listener.create_failed
        return ready and not self.pending_settings(listener)

    def values_at_stake(self, listener: Listener) -> Iterator[WatchedValue]:
        if not listener.exists:
            return
        if self.settings is None:
            newcomers = sorted(set(listener.redirected_from) - set(self.listener.redirected_from))
            yield WatchedValue("what redirects to it", None, None, listing(newcomers) or None)
            yield WatchedValue("its id", self.listener.ref.id, None, listener.ref.id)
            return
        yield WatchedValue("the protocol", None, self.listener.ref.protocol, listener.ref.protocol)
        for name, planned in self.settings.items():
            yield WatchedValue(
                name, self.listener.settings.get(name), planned, listener.settings.get(name), is_setting=True
            )

    def warn_of_read_back(self, listener: Listener, findings: Findings) -> None:
        if self.settings is None:
            return
        # Every setting, since a write may also have reset one that it did not mean to change.
        for name, value in (self.listener.settings | self.settings).items():
            if listener.settings.get(name) != value:
                stored = f"reads back as {value_text(listener.settings.get(name))}"
                findings.warn(
                    TASK, name, f"{self} was written with {value_text(value)}, but {stored}. Look in the console."
                )


@dataclass(frozen=True, eq=False)
class CertificateUpload(Change):
    """Puts a certificate that the service does not have into its store."""

    certificate: Certificate

    def __str__(self) -> str:
        return f"the upload of {self.certificate}"

    def view(self) -> dict[str, Any]:
        after = {"client_ca" if self.certificate.is_ca else "certificate": _certificate_label(self.certificate)}
        return _change_view(self, "upload", CREATE, None, after)

    def fingerprint(self) -> str:
        # Another listener of the site may upload it first. The plan is known by what it binds.
        return ""

    def state_in(self, listener: Listener) -> object:
        return listener.id_of(self.certificate)

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        return bool(listener.id_of(self.certificate))


@dataclass(frozen=True, eq=False)
class TlsChange(Change):
    """Changes what a listener, or the domain in its key, serves and demands for HTTPS."""

    before: Tls
    certificates: tuple[Certificate, ...]
    client_ca: Certificate | None

    def __str__(self) -> str:
        return f"the certificates of {self.key.domain or f'port {self.listener.ref.port}'}"

    def wanted(self, listener: Listener) -> Tls:
        """Return what is to be bound. An id is empty until its certificate is uploaded."""
        client_ca = listener.id_of(self.client_ca) if self.client_ca else ""
        return Tls(tuple(map(listener.id_of, self.certificates)), client_ca)

    def view(self) -> dict[str, Any]:
        known = self.listener.certificates
        old_ids = [known.get(one, Certificate(one)) for one in self.before.ids]
        old_ca = known.get(self.before.client_ca, Certificate(self.before.client_ca)) if self.before.client_ca else None
        before, after = _tls_view(old_ids, old_ca), _tls_view(self.certificates, self.client_ca)
        if not self.before.ids:
            return _change_view(self, "certificates", CREATE, None, after)
        return _change_view(self, "certificates", UPDATE, before, after)

    def fingerprint(self) -> str:
        new = [one and (one.fingerprint or one.id) for one in (*self.certificates, self.client_ca)]
        return json.dumps([self.key.domain, self.before, new])

    def state_in(self, listener: Listener) -> Tls:
        return listener.tls.get(self.key.domain, Tls())

    def is_done(self, listener: Listener, exactly: bool = True) -> bool:
        now, wanted = self.state_in(listener), self.wanted(listener)
        if self.client_ca and not wanted.client_ca:
            return False
        return set(now.ids) == set(wanted.ids) and now.client_ca == wanted.client_ca

    def values_at_stake(self, listener: Listener) -> Iterator[WatchedValue]:
        # Until SNI is on, a domain has what its listener has.
        now, wanted = listener.tls.get("") or self.state_in(listener), self.wanted(listener)
        # On the way, old and new may be bound side by side, or neither while SNI is turned on.
        if not set(now.ids) <= {*self.before.ids, *wanted.ids}:
            yield WatchedValue(
                "the certificates",
                listing(self.before.ids),
                listing(map(_certificate_label, self.certificates)),
                listing(now.ids),
            )
        if now.ids and now.client_ca not in (self.before.client_ca, wanted.client_ca):
            yield WatchedValue(
                "the client CA", self.before.client_ca or None, wanted.client_ca or None, now.client_ca or None
            )


def listener_losses(dialect: Dialect, changes: Sequence[Change], now: Listener) -> list[str]:
    """Return what a listener had and was to keep, and lacks after these changes of its settings and certificates."""
    before = changes[0].listener
    if not (before.exists and now.exists and now.settings):
        return []
    written = {name for one in changes if isinstance(one, ListenerChange) for name in one.settings or ()}
    lost = [name for name in before.unmodelled if name not in now.unmodelled]
    for setting in dialect.listener_settings:
        value = before.settings.get(setting.name)
        kept = setting.name not in written and not setting.is_neutral(value)
        counts = setting.needs is None or now.settings.get(setting.needs)
        if kept and counts and setting.is_neutral(now.settings.get(setting.name)):
            lost.append(f"{setting.name}: {value_text(value)}")
    return lost


def _certificate_label(certificate: Certificate) -> str:
    """Describe a certificate for a diff: which it is, what it is for, and until when."""
    view = certificate.view()
    parts = [
        view["id"] or f"sha256:{certificate.fingerprint[:16]}",
        " ".join(view["names"]),
        view["expires"] and f"until {view['expires']}",
    ]
    return " ".join(filter(None, parts))


def _tls_view(certificates: Sequence[Certificate], client_ca: Certificate | None) -> Settings:
    side: Settings = {"certificates": list(map(_certificate_label, certificates))}
    return side | {"client_ca": _certificate_label(client_ca)} if client_ca else side


def _change_view(
    change: Change, kind: str, action: str, before: Settings | None, after: Settings | None
) -> dict[str, Any]:
    return {
        "action": action,
        "kind": kind,
        "port": change.listener.ref.port,
        **change.key.view(),
        "before": before,
        "after": after,
    }
