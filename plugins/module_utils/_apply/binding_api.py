# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Declares the calls of an API that binds backends to a rule."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

from .._model.listeners import Listener
from .._model.rules import Address, Backends, Rule, Settings
from .schedules.binding_api import BatchApi
from .schedules.redirects import RedirectApi
from .steps import Call


class BindingApi(ABC):
    """The writes of an API in which a rule is created bare, and its backends are bound afterwards."""

    # How many rules one call creates or modifies, and how many backends it carries; None if no limit is known.
    max_created: int | None = None
    max_modified: int | None = None
    most_backends = 20
    # Where the dialect's rules can redirect.
    redirect_api: RedirectApi | None = None
    # Where one call can reach the backends of several rules.
    batch_api: BatchApi | None = None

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

    def delete_domains(self, listener: Listener, domains: list[str]) -> Call | None:
        """Delete several domains with all their rules, if one call can."""
        return None

    @abstractmethod
    def bind(self, listener: Listener, rule: Rule, backends: Backends) -> list[Call]:
        """Add backends to a rule."""

    @abstractmethod
    def reweight(self, listener: Listener, rule: Rule, weights: Mapping[Address, int]) -> list[Call]:
        """Set the weights of backends that are bound."""

    @abstractmethod
    def unbind(self, listener: Listener, rule: Rule, addresses: list[Address]) -> list[Call]:
        """Take backends off a rule."""
