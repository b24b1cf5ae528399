# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What a protocol front and a service provide, and what they are given. See registry.py to add one."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from .certificates import Certificates
from .health import Health
from .keys import Key
from .options import Options
from .refusals import Refused, Spelling
from .seeds import BalancerSeed, Ids
from .sites import Site
from .tasks import Change, Tasks
from .wire import Fields, Request

T = TypeVar("T")
# Tencent's older names.
_LONG_REGIONS = {
    "bj": "ap-beijing",
    "sh": "ap-shanghai",
    "gz": "ap-guangzhou",
    "cq": "ap-chongqing",
    "cd": "ap-chengdu",
    "hk": "ap-hongkong",
}


@dataclass(frozen=True)
class Call:
    """A request as its front decoded it."""

    api: str  # the key into a service's `apis`
    action: str
    params: Fields  # nested, and free of credentials: they are logged
    region: str = ""


@dataclass(frozen=True)
class Write:
    """An accepted write. `reply` gets the task number, and may refuse after the fact."""

    change: Change
    reply: Callable[[int], Fields]


@dataclass(frozen=True)
class Action:
    """One action of an API. `run` gets parameters that conform to the schema."""

    schema: Fields
    run: Callable[[Fields], Fields | Write]
    write: bool = False


@dataclass(frozen=True)
class Api:
    """One version of a service: its actions by name, and its error codes by cause."""

    actions: Mapping[str, Action]
    spellings: Mapping[str, Spelling]  # these beat the front's


@dataclass
class Context:
    """The machinery that all services share."""

    options: Options
    clock: Callable[[], float]
    tasks: Tasks
    health: Health
    ids: Ids = field(default_factory=Ids)
    shuffler: random.Random = field(default_factory=lambda: random.Random(0))
    certificates: Certificates = field(init=False)
    # By id: the region of each balancer whose seed has one. Then the region of the call that is being answered.
    regions: dict[str, str] = field(default_factory=dict)
    region: str = ""

    def is_in_region(self, balancer_id: str) -> bool:
        """Whether the call's region lists a balancer. One that has no region is in all."""
        own = self.regions.get(balancer_id, self.region)
        return _LONG_REGIONS.get(own, own) == _LONG_REGIONS.get(self.region, self.region)

    def __post_init__(self) -> None:
        self.certificates = Certificates(self.ids)

    def listed(self, items: Iterable[T]) -> list[T] | None:
        """A list as a read shows it, under the options shuffle and empty_lists."""
        shown = list(items)
        if self.options["shuffle"]:
            self.shuffler.shuffle(shown)
        return self.or_null(shown)

    def or_null(self, items: list[T]) -> list[T] | None:
        return items if items or self.options["empty_lists"] == "list" else None


class Front(Protocol):
    """A wire protocol, which several services may share."""

    textual: bool  # whether every value arrives as text
    request_id_header: str  # empty if replies have none
    spellings: Mapping[str, Spelling]

    def claims(self, request: Request) -> bool:
        """Whether the request is in this protocol."""

    def decode(self, request: Request) -> Call:
        """Read what can be read, without refusing: bad calls are logged too."""

    def verify(self, request: Request) -> Key:
        """Check the signature and the common parameters, or raise Refused."""

    def success(self, call: Call, fields: Fields) -> Fields:
        """Wrap an action's result."""

    def failure(self, call: Call, spelling: Spelling, refusal: Refused) -> Fields:
        """Wrap an error."""


class Service(Protocol):
    """One provider's state, and the APIs over it."""

    apis: Mapping[str, Api]

    def load(self, balancers: Sequence[BalancerSeed]) -> None:
        """Fill a new service, or raise SandboxError."""

    def prepare_edit(self, balancers: Sequence[BalancerSeed]) -> Callable[[], None]:
        """Check a console edit and return what carries it out, so that a bad one changes nothing."""

    def dump(self) -> list[Fields]:
        """The balancers, in the format of a seed."""

    def sites(self) -> list[Site]:
        """Where each layer-7 listener sends requests now."""
