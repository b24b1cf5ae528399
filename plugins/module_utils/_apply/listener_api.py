# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Declares the calls of an API for listeners themselves, and for certificates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection

from .._model.certificates import Certificate, Tls
from .._model.listeners import Listener
from .._model.rules import Settings
from .steps import Call


class ListenerApi(ABC):
    """The part of an adapter that only jobs on a listener itself, or on its certificates, use.

    A method that gives calls is asked again after a read, until its work is done. So it may give only the next ones.
    """

    def __init__(self) -> None:
        # By id. A stored certificate never changes.
        self._certificates: dict[str, Certificate | None] = {}
        # By fingerprint: the ids of the job's certificates, once they are found or uploaded.
        self.ids: dict[str, str] = {}

    @abstractmethod
    def describe(self, listener: Listener) -> None:
        """Fill in 'other_ports', and for a listener that exists 'settings', 'tls', 'in_flux' and 'redirected_from'."""

    @abstractmethod
    def stored_certificate(self, certificate_id: str) -> Certificate | None:
        """Fetch a certificate from the store, or None if it has no such id.

        Private keys that the service sends along are dropped at once.
        """

    @abstractmethod
    def find(self, certificate: Certificate, listener: Listener) -> str:
        """Find the id of an earlier upload of a file's certificate, preferring one that the listener has bound."""

    def certificates_for(self, domains: Collection[str]) -> list[Certificate]:
        """Return the store's usable server certificates; at least those that cover one of these domains."""
        return []

    @abstractmethod
    def upload(self, certificate: Certificate) -> Call:
        """Store a certificate, so that 'find' gives its id afterwards."""

    @abstractmethod
    def create(self, listener: Listener, settings: Settings, tls: Tls | None) -> Call:
        """Create a listener with its ref's port and protocol, and as much of 'tls' as one call can bind."""

    @abstractmethod
    def modify(self, listener: Listener, settings: Settings) -> Call:
        """Change these settings, and keep all else."""

    @abstractmethod
    def bind(self, listener: Listener, domain: str, tls: Tls) -> list[Call]:
        """Make a domain, or with '' the listener, have exactly this. New certificates come before old ones go."""

    def unlink(self, listener: Listener) -> list[Call]:
        """Remove the redirects into and out of a listener that is to be deleted, before its rules go."""
        return []

    @abstractmethod
    def delete(self, listener: Listener) -> list[Call]:
        """Delete a listener whose rules are gone, except those that no call can delete."""

    def look_up_certificates(self, listener: Listener, per_domain: bool) -> None:
        """Fill in 'certificates' and 'stored', as far as the listener's ref wants them."""
        wanted = listener.ref.wanted
        new_domains = wanted.domains - {key.domain for key in listener.rules} if per_domain else frozenset()
        if new_domains:
            listener.certificates = {one.id: one for one in self.certificates_for(new_domains)}
        if not wanted.listener:
            return
        bound = [one for tls in listener.tls.values() for one in (*tls.ids, tls.client_ca)]
        for certificate_id in filter(None, [*bound, *(one.id for one in wanted.certificates)]):
            if found := self.certificate(certificate_id):
                listener.certificates[certificate_id] = found
        for one in wanted.certificates:
            if not one.id and (found_id := self.ids.get(one.fingerprint) or self.find(one, listener)):
                listener.stored[one.fingerprint] = self.ids[one.fingerprint] = found_id

    def certificate(self, certificate_id: str) -> Certificate | None:
        if certificate_id not in self._certificates:
            self._certificates[certificate_id] = self.stored_certificate(certificate_id)
        return self._certificates[certificate_id]
