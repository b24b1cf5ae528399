# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Defines the holds that outlive a run besides drains: blocks and shifts. Each says who made it, when and why."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from .rules import Address, Backend, Key, Settings


class Hold(NamedTuple):
    """A drain, a shift or a block, as results list it."""

    kind: str
    port: int
    what: str
    # The user, the time and the reason, as far as they are known.
    by: Settings
    # Whether the files should have caught up with it by now.
    is_drift: bool = False

    def __str__(self) -> str:
        who = " ".join(f"{word} {self.by[name]}" for word, name in (("by", "user"), ("at", "time")) if name in self.by)
        about = ": ".join(filter(None, [who, self.by.get("reason")]))
        return f"{self.what} ({about})" if about else self.what

    def view(self) -> Settings:
        by = {name: self.by.get(name) for name in ("user", "time", "reason")}
        return {"kind": self.kind, "listener": self.port, "what": self.what, **by, "drift": self.is_drift}


@dataclass(frozen=True)
class Block:
    """The requests under a path of one domain, kept from their rules."""

    port: int
    domain: str
    path: str
    # The pool that answers them meanwhile, and its backends as a rules file lists them. With none they are refused.
    pool: str = ""
    backends: list[Settings] = field(default_factory=list)
    by: Settings = field(default_factory=dict, compare=False)
    # False while its rules may be anywhere between open and blocked.
    is_settled: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        return f"{self.domain}{self.path}"

    def is_at(self, other: Block) -> bool:
        return (self.port, self.domain, self.path) == (other.port, other.domain, other.path)

    def hold(self) -> Hold:
        how = f"goes to the pool {self.pool}" if self.pool else "is blocked"
        return Hold("block", self.port, f"{self} {how}{'' if self.is_settled else ', in part'}", self.by)


def is_among(address: Address, backend: Backend, hosts: Collection[str]) -> bool:
    """Return whether a bound backend is one of a shift's hosts, by either of its names."""
    return str(address) in hosts or str(address._replace(host=backend.ip)) in hosts


@dataclass(frozen=True)
class Shift:
    """The share of one rule's requests that a shift has given to a pool."""

    port: int
    domain: str
    url: str
    target: str
    percent: float
    # The pool that the files name for the rule, with its backends, and the backends of the shift's other pool.
    files_pool: str
    files_hosts: list[str]
    other_hosts: list[str]
    # Until its playbook has ended: the run, and the time in Unix seconds up to which that counts as still at work.
    run_id: str = ""
    running_until: float = 0
    by: Settings = field(default_factory=dict, compare=False)

    @property
    def key(self) -> Key:
        return Key(self.domain, self.url)

    def hold(self, now: float) -> Hold:
        what = f"{self.key} is shifted to {self.percent:g}% on {self.target}"
        return Hold("shift", self.port, what, self.by, is_drift=now >= self.running_until)
