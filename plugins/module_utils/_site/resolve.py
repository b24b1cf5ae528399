# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Finds the listeners that files and selectors mean, and never picks among several.

Without a catalogue it goes by spelling. With one, an id, a name and a port of one listener count as one.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from .._config.site import ListenerSelector, RulesFile, Site
from .._http.errors import CloudError
from .._model.listeners import Balancer, ListenerRef
from .._model.problems import TASK, Findings, Place, Problem, RefusalError, listing, nearest, refusal, shown

PROVIDER_NAMES = ("bmlb", "clb", "ucloud_alb")
DEFAULT_PROVIDER = "bmlb"
# How many balancers are asked at once.
_MAX_THREADS = 16

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")
# Files by the listener that they mean, as it is spelt.
Groups = dict[ListenerSelector, list[RulesFile]]


class Catalogue(Protocol):
    """Says which balancers and listeners exist. Different balancers may be asked about at the same time."""

    def balancers(self, provider: str, id_or_name: str, region: str = "") -> list[Balancer]:
        """List at least the balancers with this id or name, in a region or else the connection's."""

    def region(self, provider: str, stated: str) -> str:
        """Return the one spelling of a region; of the connection's if none is stated."""

    def listeners(self, provider: str, balancer: Balancer) -> list[ListenerRef]:
        """List a balancer's layer-7 listeners, by port."""


class NoSuchBalancerError(RefusalError):
    """No balancer has the id or name."""


@dataclass(frozen=True, eq=False)
class Target:
    """One listener, with the files that belong to it. Its ref has no id if only the files declare it."""

    # As the run spells it, or else as its first file does.
    selector: ListenerSelector
    ref: ListenerRef
    files: list[RulesFile]
    on: ResolvedBalancer = field(repr=False)


@dataclass(eq=False)
class ResolvedBalancer:
    """One balancer of a run, and what the files mean on it."""

    provider: str
    name: str
    # As a file states it. Empty for the connection's.
    region: str = ""
    # None if it could not be looked up.
    balancer: Balancer | None = None
    # Its listeners, and then those that the files declare and that do not exist yet.
    refs: list[ListenerRef] = field(default_factory=list)
    # The listeners that the run covers.
    targets: list[Target] = field(default_factory=list)
    # By port: the files of each listener, covered or not.
    files: dict[int, list[RulesFile]] = field(default_factory=dict)
    # By the spelling that could not be resolved.
    errors: dict[ListenerSelector, RefusalError | CloudError] = field(default_factory=dict)
    # Set if it lacks what the run names and no file says that it should have it.
    miss: RefusalError | None = None


def side_by_side(ask: Callable[[_Item], _Answer], items: Sequence[_Item]) -> list[_Answer]:
    """Ask about several balancers at once, and return the answers in order."""
    if len(items) < 2:
        return list(map(ask, items))
    with ThreadPoolExecutor(_MAX_THREADS) as threads:
        return list(threads.map(ask, items))


def group_files(site: Site, defaults: ListenerSelector) -> Groups:
    """Group files by the listener that they spell. 'defaults' fill what a file leaves out, and then what all others agree on.

    A file without rules counts for every listener that it fits.
    """
    declaring = [file for file in site.files if file.declares]
    stated = [{file.selector[part] for file in declaring} - {""} for part in range(len(defaults))]
    defaults = defaults.filled(ListenerSelector(*(next(iter(values)) if len(values) == 1 else "" for values in stated)))
    defaults = defaults._replace(region="")  # a file without one is in the connection's
    groups: Groups = {file.selector.filled(defaults): [] for file in declaring}
    for file in site.files:
        for selector in [file.selector.filled(defaults)] if file.declares else filter(file.selector.fits, groups):
            groups[selector].append(file)
    return groups


def may_be_same(one: ListenerSelector, other: ListenerSelector) -> bool:
    """Tell whether two spellings could mean one listener. Only a catalogue can match ids, names and ports."""
    one, other = one.filled(other), other.filled(one)
    other_port = one.listener.isdigit() and other.listener.isdigit() and one.listener != other.listener
    return one.provider == other.provider and not other_port


def provider_of(selector: ListenerSelector, files: Iterable[RulesFile]) -> str:
    """Return the provider of a group of files, and refuse one that does not exist."""
    name = selector.provider or DEFAULT_PROVIDER
    if name in PROVIDER_NAMES:
        return name
    place = next((file.place for file in files if file.selector.provider), TASK)
    message = f"must be one of {listing(PROVIDER_NAMES)}, not {shown(name)}.{nearest(name, PROVIDER_NAMES)}"
    raise RefusalError(Problem(place.describe(("provider",)), "provider", message))


def providers_of(site: Site, prefix: str) -> list[str]:
    """List the providers that a site's files name. 'prefix' is that of the variables that messages point to."""
    groups = group_files(site, ListenerSelector())
    providers = list(dict.fromkeys(provider_of(selector, files) for selector, files in groups.items()))
    if any(selector.provider for selector in groups):
        _require(groups, ["provider"], prefix)
    return providers or [DEFAULT_PROVIDER]


def require_stated(site: Site, selection: ListenerSelector, names: Sequence[str], prefix: str) -> None:
    """Refuse a file that does not say where it belongs, since it would be applied to every listener."""
    groups = group_files(site, selection)
    _require({selector: files for selector, files in groups.items() if may_be_same(selector, selection)}, names, prefix)


def _require(groups: Groups, names: Sequence[str], prefix: str) -> None:
    problems = []
    for selector, files in groups.items():
        for name in (name for name in names if not getattr(selector, name)):
            ending = "." if name == "provider" else ", or give it in module_defaults."
            message = f"is not stated. Add it to the file, set {prefix}{name}{ending}"
            problems += [Problem(file.describe(name), name, message) for file in files if file.declares]
    if problems:
        raise RefusalError(*problems)


def complete_selection(
    site: Site, selection: ListenerSelector, findings: Findings, region: str = ""
) -> ListenerSelector:
    """Fill in what a task on one listener leaves to its files. Its 'region' picks among balancers of one name."""
    selectors = [selector for selector in group_files(site, selection) if selector.provider == selection.provider]
    if not selectors:
        raise no_file_for(site, selection, "")
    for name in ("load_balancer", "listener"):
        # Where the task names a balancer in other words than the files, only the service can tell which fit.
        fitting = [other for other in selectors if other.fits(selection)] or selectors
        values = sorted({getattr(other, name) for other in fitting})
        if not getattr(selection, name) and len(values) > 1:
            stated = listing(shown(value) if value else "none" for value in values)
            message = f"is required, since the files name several: {stated}. The apply playbook takes them all."
            raise refusal(name, message)
        selection = selection.filled(ListenerSelector(**{name: values[0]}))
        if not getattr(selection, name):
            findings.error(TASK, name, "is required, unless the rules files say it.")
    regions = _regions_of(selectors, selection)
    if len(regions) > 1 and region in regions:
        return selection._replace(region=region)
    return selection


def no_file_for(
    site: Site, selection: ListenerSelector, prefix: str, balancer_names: Collection[str] = ()
) -> RefusalError:
    """Explain why no file is for what a task or, with a 'prefix', a role's run names."""
    problems = []
    for file in site.files:
        for name, own, meant in zip(ListenerSelector._fields, file.selector, selection, strict=True):
            if (
                file.declares
                and own
                and meant
                and own != meant
                and (name != "load_balancer" or own not in balancer_names)
            ):
                who, way_out = ("run", f"unset {prefix}{name}") if prefix else ("task", "leave it out of the task")
                message = f"is {shown(own)}, but the {who} is for {selection}. Correct one of them, or {way_out}."
                problems.append(Problem(file.describe(name), name, message))
    return RefusalError(*problems) if problems else refusal(f"{prefix}src", "has no file with rules. Add one.")


def find_balancer(candidates: list[Balancer], id_or_name: str) -> Balancer:
    """Pick the one balancer with this id or exact name."""
    found = [one for one in candidates if one.id == id_or_name] or [one for one in candidates if one.name == id_or_name]
    if len(found) == 1:
        return found[0]
    if found:
        message = f"{len(found)} are named '{id_or_name}': {listing(one.id for one in found)}. Give the id."
        raise refusal("load_balancer", message)
    others = f" There are: {listing(f'{one.name} ({one.id})' for one in candidates)}." if candidates else ""
    message = f"none has the id or exact name '{id_or_name}'. Check it, and region.{others}"
    raise NoSuchBalancerError(Problem(TASK.describe(), "load_balancer", message))


def listeners_named(refs: list[ListenerRef], selector: str) -> list[ListenerRef]:
    """List the listeners that have this id, or else this port or name."""
    by_id = [ref for ref in refs if ref.id == selector]
    return by_id or [ref for ref in refs if selector in (str(ref.port), ref.name)]


def select_listeners(
    balancer: Balancer, refs: list[ListenerRef], selector: str | None, place: Place = TASK
) -> list[ListenerRef]:
    """Pick the one listener that a selector names; without a selector, all of the balancer's."""
    found = listeners_named(refs, selector) if selector else refs
    if not selector or len(found) == 1:
        return found
    if found:
        message = f"'{selector}' fits {len(found)} listeners: {listing(found)}. Give the id."
    else:
        message = f"{balancer.id} has no layer-7 listener with the id, port or name '{selector}'."
        message += f" It has: {listing(refs, 50) or 'none'}."
    raise RefusalError(Problem(place.describe(("listener",)), "listener", message))


def resolve(site: Site, selections: Sequence[ListenerSelector], catalogue: Catalogue) -> list[ResolvedBalancer]:
    """Look up each balancer once, and sort the files onto its listeners. What fails is noted, and the rest goes on.

    There is one selection for each provider. It fills what a file leaves out, and narrows the run to what it names.
    """
    selection_of = {selection.provider: selection for selection in selections}
    groups_of = {selection.provider: group_files(site, selection) for selection in selections}
    asked = [
        ResolvedBalancer(selection.provider, name, region)
        for selection in selections
        for name, region in _balancers_named(groups_of[selection.provider], selection)
    ]
    side_by_side(lambda one: _look_up(one, groups_of[one.provider], catalogue), asked)
    distinct: dict[tuple[str, ...], ResolvedBalancer] = {}
    for one in asked:
        where = (
            (one.balancer.id, catalogue.region(one.provider, one.region)) if one.balancer else (one.name, one.region)
        )
        distinct.setdefault((one.provider, *where), one)
    balancers = list(distinct.values())

    def sort_files(one: ResolvedBalancer) -> None:
        try:
            if one.balancer:
                _sort_files(one, one.balancer, groups_of[one.provider], selection_of[one.provider], catalogue)
        except CloudError as error:
            one.balancer, one.errors = None, {ListenerSelector(one.provider, one.name, region=one.region): error}

    side_by_side(sort_files, balancers)
    # On a site of several balancers, what the run names need not be on each.
    if any(one.targets for one in balancers):
        return [one for one in balancers if one.errors or not one.miss]
    return balancers


def targets_of(
    balancers: list[ResolvedBalancer], site: Site, selection: ListenerSelector, prefix: str = ""
) -> list[Target]:
    """List the listeners to write to, in the order of the files. Any header that fits nothing refuses the run.

    A mistyped header must not pass, since a purge would delete the rules of a file that is left out.
    """
    errors = [error for one in balancers for error in one.errors.values()]
    if failure := next((error for error in errors if isinstance(error, CloudError)), None):
        raise failure
    if problems := [problem for error in errors if isinstance(error, RefusalError) for problem in error.problems]:
        raise RefusalError(*dict.fromkeys(problems))
    misses = [problem for one in balancers if one.miss for problem in one.miss.problems]
    targets = [target for one in balancers for target in one.targets]
    if not site.files and misses:
        raise RefusalError(*misses)
    if not site.files:
        return targets
    position = {file.place.file: index for index, file in enumerate(site.files) if file.declares}
    targets = [target for target in targets if target.files]
    if not targets:
        names = [name for one in balancers if one.balancer for name in (one.balancer.id, one.balancer.name)]
        raise RefusalError(*dict.fromkeys([*misses, *no_file_for(site, selection, prefix, names).problems]))
    return sorted(targets, key=lambda one: min(position.get(file.place.file, len(position)) for file in one.files))


def _balancers_named(groups: Groups, selection: ListenerSelector) -> list[tuple[str, str]]:
    """List the balancers to look up, each as a name and a region."""
    if selection.load_balancer:
        return [(selection.load_balancer, region) for region in _regions_of(groups, selection)]
    return list(dict.fromkeys((one.load_balancer, one.region) for one in groups if may_be_same(one, selection)))


def _regions_of(selectors: Iterable[ListenerSelector], selection: ListenerSelector) -> list[str]:
    """List where the balancer that a run names may be: where its files say, or else where any do."""
    own = [one for one in selectors if one.provider == selection.provider]
    if selection.region or not own:
        return [selection.region]
    fitting = [one for one in own if one.fits(selection._replace(listener=""))]
    return list(dict.fromkeys(one.region for one in fitting or own))


def _look_up(resolved: ResolvedBalancer, groups: Groups, catalogue: Catalogue) -> None:
    selector = ListenerSelector(resolved.provider, resolved.name, region=resolved.region)
    try:
        resolved.balancer = find_balancer(
            catalogue.balancers(resolved.provider, resolved.name, resolved.region), resolved.name
        )
    except NoSuchBalancerError as error:
        if any(other.fits(selector) for other in groups):
            resolved.errors[selector] = error
        else:
            resolved.miss = error
    except (RefusalError, CloudError) as error:
        resolved.errors[selector] = error


def _sort_files(
    resolved: ResolvedBalancer, balancer: Balancer, groups: Groups, selection: ListenerSelector, catalogue: Catalogue
) -> None:
    """Give a balancer its listeners, each listener its files, and the run its targets."""
    own: Groups = {}

    def is_here(region: str) -> bool:
        provider = resolved.provider
        return region == resolved.region or catalogue.region(provider, region) == catalogue.region(
            provider, resolved.region
        )

    for selector, files in groups.items():
        if selector.provider == resolved.provider and selector.load_balancer in ("", balancer.id, balancer.name):
            if is_here(selector.region):
                own[selector] = files
        elif typo := _typo_in(selector, files, resolved.provider, balancer, catalogue):
            resolved.errors[selector] = typo
    refs = resolved.refs = catalogue.listeners(resolved.provider, balancer)[:]
    for file in (file for files in own.values() for file in files):
        if file.listener and int(file.selector.listener) not in {ref.port for ref in refs}:
            refs.append(file.declared_ref(balancer))

    spelling: dict[int, ListenerSelector] = {}
    for selector, files in own.items():
        place = next(file.place for file in files if file.declares)
        try:
            meant = select_listeners(balancer, refs, selector.listener, place)
        except RefusalError as error:
            resolved.errors[selector] = error
            continue
        for ref in meant:
            spelling.setdefault(ref.port, selection.filled(selector))
            known = resolved.files.setdefault(ref.port, [])
            known += [file for file in files if not any(file is other for other in known)]

    covered = [ref for ref in refs if ref.port in spelling or not own]
    if selection.listener:
        try:
            covered = select_listeners(balancer, refs, selection.listener)
        except RefusalError as error:
            covered, resolved.miss = [], error
    for ref in covered:
        selector = spelling.get(ref.port, selection).filled(
            ListenerSelector(resolved.provider, resolved.name, str(ref.port), resolved.region)
        )
        resolved.targets.append(Target(selector, ref, resolved.files.get(ref.port, []), resolved))


def _typo_in(
    selector: ListenerSelector, files: list[RulesFile], provider: str, balancer: Balancer, catalogue: Catalogue
) -> RefusalError | None:
    """Find a header that names something very like this balancer or its provider, and nothing that exists."""
    file, name = next(file for file in files if file.declares), selector.load_balancer
    if selector.provider != provider:
        hint = "" if selector.provider in PROVIDER_NAMES else nearest(selector.provider, [provider])
        message = f"there is no {shown(selector.provider)}.{hint}"
        return RefusalError(Problem(file.describe("provider"), "provider", message)) if hint else None
    hint = nearest(name, (balancer.id, balancer.name))
    if not hint or any(name in (one.id, one.name) for one in catalogue.balancers(provider, name, selector.region)):
        return None
    message = f"this region has none with the id or name {shown(name)}.{hint}"
    return RefusalError(Problem(file.describe("load_balancer"), "load_balancer", message))
