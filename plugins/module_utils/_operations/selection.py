# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the balancer and the listener that a task names, and never picks among several."""

from __future__ import annotations

from functools import cache

from .._apply.adapter import Adapter
from .._input.declaration import Declaration
from .._input.site import Home, RulesFile, Site
from .._model.listeners import Balancer, ListenerRef, Wanted
from .._model.problems import TASK, Findings, Place, Problem, RefusalError, listing, nearest, refusal, shown
from .._model.rules import Settings


def find_balancer(adapter: Adapter, id_or_name: str) -> Balancer:
    near = adapter.balancers(id_or_name)
    found = [one for one in near if one.id == id_or_name] or [one for one in near if one.name == id_or_name]
    if len(found) == 1:
        return found[0]
    if found:
        message = f"{len(found)} are named '{id_or_name}': {listing(one.id for one in found)}. Give the id."
    else:
        others = f" There are: {listing(f'{one.name} ({one.id})' for one in near)}." if near else ""
        message = f"none has the id or exact name '{id_or_name}'. Check it, and region.{others}"
    raise refusal("load_balancer", message)


def listeners_named(refs: list[ListenerRef], selector: str) -> list[ListenerRef]:
    by_id = [ref for ref in refs if ref.id == selector]
    return by_id or [ref for ref in refs if selector in (str(ref.port), ref.name)]


def select_listeners(
    balancer: Balancer, refs: list[ListenerRef], selector: str | None, place: Place = TASK
) -> list[ListenerRef]:
    """The one listener that the selector names; without a selector, all of the balancer's."""
    found = refs if selector is None else listeners_named(refs, selector)
    if selector is None or len(found) == 1:
        return found
    if found:
        message = f"'{selector}' fits {len(found)} listeners: {listing(found)}. Give the id."
    else:
        message = f"{balancer.id} has no layer-7 listener with the id, port or name '{selector}'."
        message += f" It has: {listing(refs, 50) or 'none'}."
    raise RefusalError(Problem(place.describe(("listener",)), "listener", message))


def task_home(site: Site, task: Home, findings: Findings) -> Home:
    """The listener that a task works on: its files fill what it omits."""
    findings.raise_errors()
    homes = [home for home in site.homes(task) if home.provider == task.provider]
    if not homes:
        raise _no_file_for(site, task)
    home = task
    for name in ("load_balancer", "listener"):
        # Where the task names a balancer in other words than the files, only the service can tell which fit.
        fitting = [other for other in homes if other.fits(home)] or homes
        values = sorted({getattr(other, name) for other in fitting})
        if not getattr(home, name) and len(values) > 1:
            stated = listing(shown(value) if value else "none" for value in values)
            raise refusal(
                name, f"is required, since the files name several: {stated}. The apply playbook takes them all."
            )
        home = home.filled(Home(**{name: values[0]}))
        if not getattr(home, name):
            findings.error(TASK, name, "is required, unless the rules files say it.")
    return home


def files_for(adapter: Adapter, site: Site, task: Home, ref: ListenerRef, refs: list[ListenerRef]) -> list[RulesFile]:
    """The files that belong to a listener, under any of its names. 'refs' are all of its balancer's listeners.

    A header that looks mistyped is an error, since a purge would delete the rules of a file that is left out.
    """
    balancer_names = (ref.balancer.id, ref.balancer.name)
    exists = cache(lambda name: any(name in (one.id, one.name) for one in adapter.balancers(name)))
    files = []
    for file in site.files:
        provider, balancer, listener = file.home.filled(task)
        if provider != task.provider:
            if hint := nearest(provider, [task.provider]):
                raise RefusalError(
                    Problem(file.describe("provider"), "provider", f"there is no {shown(provider)}.{hint}")
                )
        elif balancer not in balancer_names:
            if (hint := nearest(balancer, balancer_names)) and not exists(balancer):
                message = f"this region has none with the id or name {shown(balancer)}.{hint}"
                raise RefusalError(Problem(file.describe("load_balancer"), "load_balancer", message))
        elif select_listeners(ref.balancer, refs, listener, file.place) == [ref]:
            files.append(file)
    if not any(file.declares for file in files):
        raise _no_file_for(site, task)
    return files


def _no_file_for(site: Site, task: Home) -> RefusalError:
    problems = []
    for file in site.files:
        for name, own, meant in zip(Home._fields, file.home, task, strict=True):
            if file.declares and own and meant and own != meant:
                message = (
                    f"is {shown(own)}, but the task is for {task}. Correct one of them, or leave it out of the task."
                )
                problems.append(Problem(file.describe(name), name, message))
    return RefusalError(*problems) if problems else refusal("src", "has no file with rules. Add one.")


def declared_listeners(site: Site, task: Home, balancer: Balancer) -> list[ListenerRef]:
    """The listeners that a site's files declare on a balancer, whether or not they exist."""
    refs = []
    for file in site.files:
        home, given = file.home.filled(task), file.listener
        if given and home.provider == task.provider and home.load_balancer in (balancer.id, balancer.name):
            refs.append(ListenerRef(balancer, "", str(given.get("name") or ""), int(home.listener), _protocol(given)))
    return refs


def declares_absent(listener: Settings | None) -> bool:
    """Of a file's 'listener' mapping, which is not validated yet."""
    return listener is not None and str(listener.get("state")).strip().lower() == "absent"


def _protocol(listener: Settings) -> str:
    """Empty if the mapping does not say, or deletes the listener."""
    if declares_absent(listener):
        return ""
    implied = "https" if listener.get("certificates") else ""
    return str(listener.get("protocol") or implied).strip().lower()


def wanted_ref(ref: ListenerRef, declaration: Declaration) -> ListenerRef:
    """A listener's ref, with what a read must tell for this declaration to be planned."""
    present = [rule for rule in declaration.rules if rule.present]
    with_certificate = {rule.key.domain for rule in present if "certificate_id" in rule.settings}
    domains = {rule.key.domain for rule in present} - with_certificate
    neighbours = frozenset(rule.redirect["listener"] for rule in present if rule.redirect)
    declared = declaration.listener
    if declared is None:
        return ref._replace(wanted=Wanted(domains=frozenset(domains), neighbours=neighbours))
    protocol = declared.protocol or ("https" if declared.certificates else "")
    wanted = Wanted(True, declared.every_certificate, frozenset(domains), neighbours)
    return ListenerRef(ref.balancer, ref.id, ref.name, declared.port, protocol, wanted)
