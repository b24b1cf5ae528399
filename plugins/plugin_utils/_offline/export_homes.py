# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which of a folder's files belong to the balancer that is exported, and to which of its listeners."""

from __future__ import annotations

from typing import NamedTuple

from ...module_utils._config.site import ListenerSelector, RulesFile, Site
from ...module_utils._model.listeners import ListenerRef
from ...module_utils._model.problems import Problem, RefusalError, shown
from ...module_utils._site.resolve import group_files, listeners_named


class LiveBalancer(NamedTuple):
    """The balancer that is exported, to tell which headers mean it."""

    selector: ListenerSelector
    refs: list[ListenerRef]

    def is_meant(self, selector: ListenerSelector) -> bool:
        names = {name for ref in self.refs for name in (ref.balancer.id, ref.balancer.name)}
        by_name = selector.load_balancer in {"", self.selector.load_balancer, *names}
        by_listener = any(selector.listener == ref.id for ref in self.refs)
        return selector.provider in ("", self.selector.provider) and (by_name or by_listener)

    def meant_by(self, selector: ListenerSelector) -> list[ListenerRef]:
        if not self.is_meant(selector):
            return []
        return listeners_named(self.refs, selector.listener) if selector.listener else self.refs

    def shares(self, file: RulesFile) -> bool:
        """Tell whether a file holds only pools or 'ignore', and for this balancer too."""
        return not file.declares and self.is_meant(file.selector)

    def selector_of(self, ref: ListenerRef) -> ListenerSelector:
        port = str(ref.port)
        return self.selector._replace(listener=port if len(listeners_named(self.refs, port)) == 1 else ref.id)


def sort_files(site: Site, balancer: LiveBalancer) -> tuple[dict[str, list[RulesFile]], list[RulesFile]]:
    """Return the declaring files by the id of their listener, and the files that the export must leave as they are."""
    by_listener: dict[str, list[RulesFile]] = {}
    others = [file for file in site.files if not file.declares and not balancer.shares(file)]
    selector_by_path = {
        file.place.file: selector for selector, files in group_files(site, ListenerSelector()).items() for file in files
    }
    for file in (file for file in site.files if file.declares):
        selector = selector_by_path[file.place.file]
        meant = balancer.meant_by(selector)
        if len(meant) > 1:
            raise header_fault(
                file, "listener", "must say which of the balancer's listeners the file is for. Give its id."
            )
        if meant:
            by_listener.setdefault(meant[0].id, []).append(file)
            continue
        for name, own, borrowed in zip(ListenerSelector._fields, file.selector, selector, strict=True):
            if own != borrowed:
                message = (
                    f"is {shown(borrowed)} only while no file in the folder says otherwise. Write it in this file."
                )
                raise header_fault(file, name, message)
        others.append(file)
    return by_listener, others


def header_fault(file: RulesFile, name: str, message: str) -> RefusalError:
    return RefusalError(Problem(file.describe(name), name, message))
