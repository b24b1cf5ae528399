# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The step that checks rules files with no credentials, and prints each problem as compilers do."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from ansible.module_utils.parsing.convert_bool import boolean

from ...module_utils._config.environments import env_name, environment_files
from ...module_utils._config.site import ListenerSelector, Site
from ...module_utils._model.problems import Findings, Problem, RefusalError, counted
from ...module_utils._model.rules import DeclaredRule, Key, Settings
from ...module_utils._plan.declaration import declare_task
from ...module_utils._plan.diff import escaped
from ...module_utils._site.resolve import DEFAULT_PROVIDER, group_files, may_be_same, no_file_for
from ...module_utils._tasks.results import Result
from .._review.lint import lint, read_allow
from .._review.rules import dialect_of
from .context import PREFIX, Context, selection_in

# A problem with its level, as the lint filter gives it.
LintEntry = dict[str, str]

_IN_FILE = re.compile(r"(?P<file>/.*?)(?: line (?P<line>\d+)(?:, (?P<path>.*))?)?", re.DOTALL)


def check(context: Context) -> Result:
    """Check the environment that is named, or else each. A problem that only some have says which."""
    sources, given = context.sources(), context.environment
    names = [env_name(given.get("env"))]
    if not names[0]:
        with suppress(RefusalError):  # lint says why
            names = list(environment_files(sources)) or names
    found_in: dict[tuple[tuple[str, str], ...], dict[str, None]] = {}
    for name in names:
        for entry in _problems(context, sources, given | {"env": name}):
            found_in.setdefault(tuple(sorted(entry.items())), {})[name] = None
    entries = list(map(dict, found_in))
    for entry, having in zip(entries, found_in.values(), strict=True):
        if len(having) < len(names):
            entry["message"] += f" (env: {', '.join(having)})"
        context.show_line(problem_line(entry, sources[0], context.folder))
    errors = sum(entry["level"] == "error" for entry in entries)
    line = f"Checked: {counted(errors, 'error')}, {counted(len(entries) - errors, 'warning')}."
    return {"changed": False, "problems": entries, "errors": errors, "last_line": line}


def _problems(context: Context, sources: list[str], environment: Settings) -> list[LintEntry]:
    provider = context.variables.get("provider", "")
    options = context.options(
        f"{provider or DEFAULT_PROVIDER}_forward_rule",
        context.chosen("load_balancer", "listener", "pools", "owns", "ignore", "strict", "allow") | {"src": sources},
    )
    wanted = selection_in(provider, options)
    strict = bool(boolean(options.get("strict", True), strict=False))

    def linted(paths: list[str]) -> list[LintEntry]:
        return lint(
            paths,
            provider or None,
            strict,
            options.get("pools"),
            context.variables.get("max_rules"),
            options.get("allow"),
            **environment,
        )

    site = _readable_site(sources, environment)
    findings = Findings(strict, allow=read_allow(options.get("allow")))
    if site is None:
        entries = linted(sources)
    elif _may_be_apart(site, sources, options):
        entries = [entry for path in dict.fromkeys(sources) for entry in linted([path])]
        _compare_files(site, wanted, options, findings)
    else:
        others = _check_against_run(site, wanted, options, findings)
        entries = [entry for entry in linted(sources) if not _is_of_others(entry, others)]
    for level, problems in (("error", findings.errors), ("warning", findings.warnings)):
        entries += [problem._asdict() | {"level": level} for problem in problems]
    return entries


def problem_line(entry: LintEntry, src: str, folder: str) -> str:
    """Format a problem as compilers do. One that has no file, or no line, is put at the top of src or of its file."""
    found = _IN_FILE.fullmatch(entry["where"])
    file, line, path = (
        found.group("file", "line", "path") if found else (src, None, entry["where"].removeprefix("task"))
    )
    message = Problem(path or "", entry["field"], entry["message"])
    text = f"{file}:{line or 1}: {entry['level']}: {message}".removeprefix(os.path.join(folder, ""))
    return escaped(text)


def _readable_site(sources: list[str], environment: Settings) -> Site | None:
    """Read the site. Returns None if a file cannot be read, or names no known provider. Lint says why."""
    with suppress(RefusalError):
        site = Site.read(sources, Findings(), **environment)
        for selector, files in group_files(site, ListenerSelector()).items():
            dialect_of(selector, files)
        return site
    return None


def _may_be_apart(site: Site, sources: list[str], options: Settings) -> bool:
    """Whether this is a list of plain files, of which nothing says that they share a listener, or its quotas."""
    is_plain = not any(any(file.selector) or file.sections.keys() & {"pools", "owns", "ignore"} for file in site.files)
    is_list = len(sources) > 1 and not any(map(os.path.isdir, sources))
    return is_list and is_plain and not options.keys() & {"listener", "owns", "ignore"}


def _compare_files(site: Site, wanted: ListenerSelector, options: Settings, findings: Findings) -> None:
    """Find the rules that two files declare, where the files may be meant for different listeners."""
    first_of: dict[Key, DeclaredRule] = {}
    for rule in _rules_by_file(site, wanted, options):
        first = first_of.setdefault(rule.key, rule)
        if first.place.file == rule.place.file:
            continue
        is_same = replace(rule, place=first.place) == first
        message = (
            f"{rule.key} is declared {'too' if is_same else 'differently'} in {first.place.describe()}. "
            "Keep one, or, if the files are for different listeners, give each its load_balancer and listener."
        )
        (findings.warn if is_same else findings.error)(rule.place, (), message)


def _rules_by_file(site: Site, wanted: ListenerSelector, options: Settings) -> Iterator[DeclaredRule]:
    for file in site.files:
        with suppress(RefusalError):  # lint reports what is wrong within a file
            yield from declare_task(dialect_of(wanted, []), _of_site(options), [file], {}, Findings()).rules


def _check_against_run(site: Site, wanted: ListenerSelector, options: Settings, findings: Findings) -> set[str]:
    """Check what lint cannot know: the listener that the run names, and its 'owns' and 'ignore'.

    Returns the files that are surely another listener's.
    """
    selectors = {
        selector: files for selector, files in group_files(site, wanted).items() if may_be_same(selector, wanted)
    }
    if not selectors and any(file.declares for file in site.files):
        findings.errors += no_file_for(site, wanted, PREFIX).problems
    for selector, files in selectors.items():
        for index, name in enumerate(ListenerSelector._fields[:3]):
            if not selector[index] and any(other[index] for other in selectors):
                for file in (file for file in files if file.declares):
                    findings.warn(
                        file.place,
                        name,
                        f"is not stated, and the other files name several. Add it, or apply needs forward_rules_{name}.",
                    )
        if options.keys() & {"load_balancer", "listener", "owns", "ignore"}:
            try:
                declare_task(dialect_of(selector, files), _of_site(options), files, site.pools, findings)
            except RefusalError as refused:
                findings.errors += refused.problems
    ours = {file.place.file for files in selectors.values() for file in files}
    return {file.place.file for file in site.files if file.declares} - ours


def _of_site(options: Settings) -> Settings:
    return {name: options.get(name) for name in ("src", "pools", "owns", "ignore")}


def _is_of_others(entry: LintEntry, other_files: set[str]) -> bool:
    """Tell whether a problem is in another listener's file. Every file's pools count for the run."""
    found = _IN_FILE.fullmatch(entry["where"])
    return bool(found and found["file"] in other_files and not (found["path"] or entry["field"]).startswith("pools"))
