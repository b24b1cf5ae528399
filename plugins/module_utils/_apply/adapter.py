# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What the engine needs of an API: reads as the model, and writes as calls that it may send, repeat or hold back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, NamedTuple

from .._client.client import Client, Params
from .._client.errors import CloudError, Meaning, Verdict
from .._model.dialect import Dialect
from .._model.rules import Address, Backends, Balancer, Listener, ListenerRef, Rule, Settings

Wire = dict[str, Any]

PAGE_SIZE = 100


class Call(NamedTuple):
    action: str
    params: Params
    # Whether it may be sent again when nobody knows if it took effect.
    repeatable: bool = True
    # What to send instead if the service does not know one of the parameters.
    plainer: Params | None = None


class Receipt(NamedTuple):
    request_id: str
    task_id: str = ""


class Task(Enum):
    RUNNING = auto()
    SUCCEEDED = auto()
    FAILED = auto()


class Adapter(ABC):
    dialect: Dialect

    def __init__(self, client: Client) -> None:
        self.client = client

    @abstractmethod
    def _balancers(self, id_or_name: str) -> list[Balancer]:
        """Ask for the balancers with this id or name."""

    @abstractmethod
    def _listeners(self, balancer: Balancer) -> list[ListenerRef]:
        """Ask for a balancer's layer-7 listeners."""

    @abstractmethod
    def _read(self, refs: list[ListenerRef]) -> list[Listener]:
        """Ask for these listeners' rules and backends."""

    def balancers(self, id_or_name: str) -> list[Balancer]:
        """At least those with this id or name."""
        with self._decoding("the load balancers"):
            return self._balancers(id_or_name)

    def listeners(self, balancer: Balancer) -> list[ListenerRef]:
        """The layer-7 listeners."""
        with self._decoding("the listeners"):
            return self._listeners(balancer)

    def read(self, refs: list[ListenerRef]) -> list[Listener]:
        """The state of listeners of one balancer."""
        with self._decoding("the rules"):
            return self._read(refs) if refs else []

    def send(self, call: Call) -> Receipt:
        return Receipt(self.client.write(call.action, call.params).request_id)

    def task(self, task_id: str) -> tuple[Task, str]:
        """A task's state, and the reason if it failed. Called only with ids that 'send' returned."""
        raise NotImplementedError

    @contextmanager
    def _decoding(self, what: str) -> Iterator[None]:
        try:
            yield
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            how = f"is not laid out as documented ({type(error).__name__}: {str(error)[:100]})"
            raise CloudError(f"reading {what}", self.client.transport.garbled(how)) from None


class BindingAdapter(Adapter):
    """An API in which a rule is created bare, and its backends are bound afterwards."""

    # How many rules one call creates or modifies, and how many backends it carries; None if no limit is known.
    most_created: int | None = None
    most_modified: int | None = None
    most_backends = 20

    @abstractmethod
    def create(self, listener: Listener, rules: list[Rule]) -> Call:
        """Create these rules, without their backends."""

    @abstractmethod
    def modify(self, listener: Listener, pairs: list[tuple[Rule, Rule]]) -> Call:
        """Give each live rule the url and settings of the rule beside it."""

    def modify_domain(self, listener: Listener, rule: Rule, shared: Settings) -> list[Call]:
        """Set what a rule shares with its whole domain. Called only where the dialect has such settings."""
        raise NotImplementedError

    @abstractmethod
    def delete(self, listener: Listener, rules: list[Rule]) -> Call:
        """Delete rules of one domain."""

    @abstractmethod
    def delete_domain(self, listener: Listener, domain: str, rules: list[Rule]) -> Call:
        """Delete a domain with these, all of its rules."""

    @abstractmethod
    def bind(self, listener: Listener, rule: Rule, backends: Backends) -> list[Call]:
        """Add backends to a rule."""

    @abstractmethod
    def reweight(self, listener: Listener, rule: Rule, weights: Mapping[Address, int]) -> list[Call]:
        """Set the weights of backends that are bound."""

    @abstractmethod
    def unbind(self, listener: Listener, rule: Rule, addresses: list[Address]) -> list[Call]:
        """Take backends off a rule."""


class PoolAdapter(Adapter):
    """An API in which a rule is written whole, and names targets of its listener's pool."""

    @abstractmethod
    def stage(self, listener: Listener, backends: Backends) -> list[Call]:
        """The next calls that bring these into the pool. It is asked again, after a read, until they are there."""

    @abstractmethod
    def switch(self, listener: Listener, addresses: list[Address], enabled: bool) -> list[Call]:
        """Enable or disable targets of the pool."""

    @abstractmethod
    def remove(self, listener: Listener, addresses: list[Address]) -> list[Call]:
        """Take targets out of the pool."""

    @abstractmethod
    def create(self, listener: Listener, rule: Rule) -> Call:
        """Create a rule whose targets are in the pool."""

    @abstractmethod
    def update(self, listener: Listener, live: Rule, new: Rule) -> Call:
        """Rewrite a live rule, keeping what the collection does not model."""

    @abstractmethod
    def delete(self, listener: Listener, rule: Rule) -> Call:
        """Delete a rule. Its targets stay in the pool."""


def items(wire: Mapping[str, Any], name: str) -> list[Any]:
    """A list of a reply. An empty one may come as null, or not at all."""
    value = wire.get(name) or []
    if not isinstance(value, list):
        raise TypeError(f"{name} is not a list")
    return value


def pages(fetch: Callable[[int], tuple[list[Wire], Any]], id_name: str) -> list[Wire]:
    """Every item of a paged read. 'fetch' takes an offset, and returns a page and the total, if the reply has one."""
    found: dict[str, Wire] = {}
    offset = 0
    while True:
        page, total = fetch(offset)
        known = len(found)
        found.update((item[id_name], item) for item in page)
        offset += len(page)
        if len(found) == known or (offset >= int(total) if total is not None else len(page) < PAGE_SIZE):
            return list(found.values())


def vanished(ref: ListenerRef) -> CloudError:
    text = "it is no longer on the load balancer. Check listener, then run again."
    return CloudError(f"reading the listener {ref}", Meaning(Verdict.REFUSED, text, "ListenerNotFound"))
