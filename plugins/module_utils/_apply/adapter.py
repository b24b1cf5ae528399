# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the engine needs of an API: reads as the model, and writes as calls that it may send, repeat or hold back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from functools import cache
from typing import NamedTuple
from urllib.parse import urlsplit

from .._config.scope import Policy
from .._holds.drains import Drains, Restorations
from .._holds.holds import Holds
from .._http import clock
from .._http.client import Client
from .._http.errors import CloudError
from .._model.dialect import Dialect
from .._model.listeners import Balancer, Listener, ListenerRef, Live
from .._plan.plan import Plan
from .._store.choice import Store
from .._store.store import BalancerStore, StoreKey
from .schedules.base import ListenerApi, Schedule
from .steps import Call

_SECONDS_TO_AGREE = 3


class Receipt(NamedTuple):
    """What the service answers to a write that it accepts."""

    request_id: str
    task_id: str = ""
    # If it says that it leaves part of a batch undone: its reason.
    left_undone: str = ""


class CloudTaskState(Enum):
    """How far the service is with a write that it carries out in the background."""

    RUNNING = auto()
    SUCCEEDED = auto()
    FAILED = auto()


class ReadsDisagreeError(Exception):
    """Two actions that describe one listener do not list the same rules."""

    def __init__(self, action: str, other_action: str) -> None:
        super().__init__(action, other_action)
        self.action = action
        self.other_action = other_action


class Adapter(ABC):
    """One API, in the model's terms."""

    dialect: Dialect
    listener_api: ListenerApi
    # Every host in these domains is the vendor's own way to the one service.
    vendor_domains: tuple[str, ...] = ()

    def __init__(self, client: Client) -> None:
        self.client = client
        self.find_store: Callable[[], Store] = cache(Store)
        # By balancer: the ids of its listeners, when they were last listed.
        self._listener_ids: dict[str, set[str]] = {}

    @abstractmethod
    def _balancers(self, id_or_name: str) -> list[Balancer]:
        """Ask for the balancers with this id or name; for all of them if it is empty."""

    @abstractmethod
    def _listeners(self, balancer: Balancer) -> list[ListenerRef]:
        """Ask for a balancer's layer-7 listeners."""

    @abstractmethod
    def _read(self, refs: list[ListenerRef]) -> list[Listener]:
        """Ask for these listeners' rules and backends. Raises ReadsDisagreeError if the replies do not fit together."""

    @abstractmethod
    def schedules(self, plan: Plan, policy: Policy) -> list[Schedule]:
        """The schedules that carry out a plan, one after the other."""

    def balancers(self, id_or_name: str) -> list[Balancer]:
        """At least those with this id or name."""
        with self._decoding("the load balancers"):
            return self._balancers(id_or_name)

    def listeners(self, balancer: Balancer) -> list[ListenerRef]:
        """The layer-7 listeners."""
        with self._decoding("the listeners"):
            refs = self._listeners(balancer)
        self._listener_ids[balancer.id] = {ref.id for ref in refs}
        return refs

    def read(self, refs: list[ListenerRef]) -> Live:
        """The state of listeners of one balancer."""
        if not refs:
            return {}
        # A listener takes several calls, and another writer may slip in between them.
        disagreements = []
        for _attempt in clock.attempts(min(_SECONDS_TO_AGREE, self.client.wait_timeout)):
            try:
                with self._decoding("the rules"):
                    return self._read_wanted(refs)
            except ReadsDisagreeError as error:
                disagreements.append(error)
        disagreement = disagreements[-1]
        how = f"does not list the same rules as {disagreement.other_action}, so their backends are not known"
        raise CloudError(disagreement.action, self.client.transport.garbled(how))

    def _read_wanted(self, refs: list[ListenerRef]) -> Live:
        if any(ref.wanted.listener for ref in refs):
            refs = self._found_by_port(refs)
        existing = [ref for ref in refs if ref.id]
        read = {listener.ref.key: listener for listener in self._read(existing)} if existing else {}
        live = {ref.key: read.get(ref.key) or self.dialect.new_listener(Listener(ref)) for ref in refs}
        for listener in live.values():
            if listener.ref.wanted.listener:
                self.listener_api.describe(listener)
            self.listener_api.look_up_certificates(listener, self.dialect.has_certificates_per_domain(listener))
        return live

    def _found_by_port(self, refs: list[ListenerRef]) -> list[ListenerRef]:
        """The refs as the service has them now. One whose listener does not exist has no id."""
        by_port = {ref.port: ref for ref in self._listeners(refs[0].balancer)}
        found = [by_port.get(ref.port, ref._replace(id=""))._replace(wanted=ref.wanted) for ref in refs]
        return [now if ref.wanted.listener else ref for ref, now in zip(refs, found, strict=True)]

    def read_again(self, listener: Listener, domains: Collection[str]) -> tuple[Listener, bool]:
        """A listener with at least these domains as they are now, and whether all of it was read."""
        return self.read([listener.ref])[listener.ref.key], True

    def close(self) -> None:
        self.client.transport.close()

    @property
    def _service(self) -> str:
        """The service's host and port. All ways to reach one service must give the same text."""
        endpoint = self.client.transport.endpoint
        url = urlsplit(str(endpoint))
        name = (url.hostname or "").removesuffix(".")
        if any(name.endswith(f".{domain}") for domain in self.vendor_domains):
            return self.vendor_domains[0]
        if name in ("localhost", "::1"):
            return f"127.0.0.1:{url.port}" if url.port else "127.0.0.1"
        return endpoint.host

    @property
    def region(self) -> str:
        """The region, in one spelling."""
        return self.client.credentials.region.lower()

    def subject(self, balancer: Balancer) -> str:
        """What a balancer's lock and notes belong to."""
        return f"{self.dialect.title} {balancer.id} at {self._service}"

    def store(self, balancer: Balancer) -> BalancerStore:
        return self.find_store().of(StoreKey(self._service, self.region, self.dialect.name, balancer.id))

    def stores(self) -> list[BalancerStore]:
        """List what the store has for the service's balancers in every region, without asking the service."""
        return self.find_store().balancers(StoreKey(self._service, "", self.dialect.name, ""))

    def holds(self, balancer: Balancer, weights_file: str | None) -> Holds:
        store, restorations = self.store(balancer), Restorations(self.dialect, self.subject(balancer))
        store.refresh()
        drains = Drains(self.dialect, store, restorations, weights_file, self._listener_ids.get(balancer.id, ()))
        return Holds(self.dialect, store, drains)

    def send(self, call: Call) -> Receipt:
        return Receipt(self.client.write(call.action, call.params).request_id)

    def task_state(self, task_id: str) -> tuple[CloudTaskState, str]:
        """A task's state, and the reason if it failed. Called only with ids that 'send' returned."""
        raise NotImplementedError

    @contextmanager
    def _decoding(self, what: str) -> Iterator[None]:
        """Report a reply of an unexpected shape as the service's fault, not as a crash."""
        try:
            yield
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            how = f"is not laid out as documented ({type(error).__name__}: {self.client.credentials.hide_in(str(error))[:100]})"
            raise CloudError(f"reading {what}", self.client.transport.garbled(how)) from None
