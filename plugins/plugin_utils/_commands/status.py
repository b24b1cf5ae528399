# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The status step: what serves now, with the trouble first. It only reads, and goes on past what it cannot read."""

from __future__ import annotations

import os
from datetime import datetime, timezone
from functools import cache

from ...module_utils._config.pools import read_pools
from ...module_utils._config.site import ListenerSelector, Site
from ...module_utils._config.values import Integer
from ...module_utils._http.errors import CloudError
from ...module_utils._model.problems import TASK, Findings, RefusalError, in_task, listing, refusal, shown
from ...module_utils._model.rules import Settings
from ...module_utils._site.clouds import Clouds, read_listeners, recall_holds
from ...module_utils._site.resolve import (
    DEFAULT_PROVIDER,
    ResolvedBalancer,
    group_files,
    no_file_for,
    providers_of,
    require_stated,
    resolve,
    side_by_side,
)
from ...module_utils._tasks.info import InfoOperation
from ...module_utils._tasks.results import Result
from .._connection import provider_named
from .._status.judge import ERROR, WARNING, BalancerJudge, Reading
from .._status.text import status_text, trouble_line, verdict
from .connection import connected, connection_in, task_params
from .context import PREFIX, Context, selection_in
from .site import site_hint

_DAYS = Integer((0, 36500))
_DEFAULT_DAYS = 14
# In an incident, one busy balancer must not hold up the news of the others for minutes.
_WAIT_SECONDS = 30


def status(context: Context) -> Result:
    """Show what serves. Trouble does not fail the step, since Ansible would then print all of the result below the text."""
    days = context.variables.get("certificate_days", _DEFAULT_DAYS)
    if not _DAYS.accepts(days):
        message = f"must be a whole number of days, not {shown(days)}. With 0, only an expired certificate fails."
        raise refusal("forward_rules_certificate_days", message)
    site, providers, warnings = _read_site(context)
    options = {provider: connected(context, provider, *_module_and_chosen(context, provider)) for provider in providers}
    nowhere = dict.fromkeys(("provider", "load_balancer", "listener"))
    trouble: list[Settings] = [{"level": WARNING, **nowhere, "message": text, "rules": []} for text in warnings]
    balancers, now = [], datetime.now(timezone.utc)
    for reading in _read(context, site, options):
        given = read_pools(options[reading.provider].get("pools"), TASK.at("pools"), Findings())
        judge = BalancerJudge(reading, site.pools | given, _DAYS.parse(days), now)
        balancers.append(judge.balancer())
        trouble += judge.trouble
    # What concerns a whole balancer or listener comes before its rules, and many rules before few.
    trouble.sort(key=lambda entry: (entry["level"] != ERROR, bool(entry["rules"]), -len(entry["rules"])))
    context.show_line(status_text(trouble, balancers))
    errors = [trouble_line(entry) for entry in trouble if entry["level"] == ERROR]
    # The last thing on the screen, when the top of a long tree has scrolled away.
    summary = verdict(trouble, balancers) + (f" First: {listing(errors, 1)}" if errors else "")
    result = {"changed": False, "msg": summary, "errors": len(errors), "trouble": trouble, "load_balancers": balancers}
    return result if errors else result | {"last_line": summary}


def _module_and_chosen(context: Context, provider: str) -> tuple[str, Settings]:
    """Pick whose module_defaults count: the info module's, as for export, or else the rule module's, as for apply."""
    module = f"{provider}_forward_rule_info"
    if not context.module_defaults(module):
        module = f"{provider}_forward_rule"
    return module, context.chosen("load_balancer", "listener", "pools", "weights_file", "wait_timeout")


def _read_site(context: Context) -> tuple[Site, list[str], list[str]]:
    """Return the site, its providers, and warnings. Broken files do not keep anyone from seeing a balancer that is named."""
    named, findings = context.variables.get("provider"), Findings()
    provider = named or DEFAULT_PROVIDER
    if "src" not in context.variables:
        return Site([], findings), [provider], []
    sources = context.sources()
    try:
        site = Site.read(sources, findings, **context.environment)
        findings.raise_errors()
        providers = [named] if named else providers_of(site, PREFIX)
    except RefusalError as error:
        if "load_balancer" not in context.options(*_module_and_chosen(context, provider)):
            raise
        return Site([], Findings()), [provider], [f"The rules files are not used: {error.problems[0]}"]
    return site, providers, [in_task(problem) for problem in findings.warnings]


def _read(context: Context, site: Site, options: dict[str, Settings]) -> list[Reading]:
    selections = {provider: selection_in(provider, given) for provider, given in options.items()}
    for selection in selections.values():
        if not (site.files or selection.load_balancer):
            way_out = "or give forward_rules_src with files that each name theirs"
            raise refusal("", f"Set forward_rules_load_balancer, {way_out}.")
        require_stated(site, selection, ["load_balancer"], PREFIX)
    # Of a site on several providers, only those are asked whose files name the balancer, if any do.
    stated = group_files(site, ListenerSelector())
    naming = [one for one in selections.values() if any(own.fits(one._replace(listener="")) for own in stated)]

    @cache
    def operation_for(provider: str) -> InfoOperation:
        operation = InfoOperation(provider_named(provider))
        given = {"wait_timeout": _WAIT_SECONDS} | connection_in(options[provider], provider)
        operation.load(task_params(context, operation, given))
        operation.findings.raise_errors()
        operation.site_hint = site_hint(context, (file.sections for file in site.files))
        return operation

    with Clouds(lambda provider, region: operation_for(provider).connect(region)) as clouds:
        balancers = resolve(site, naming or list(selections.values()), clouds)
        if not balancers:
            raise no_file_for(site, next(iter(selections.values())), PREFIX)

        def read(one: ResolvedBalancer) -> Reading:
            return _read_balancer(clouds, one, selections[one.provider], options[one.provider].get("weights_file"))

        return side_by_side(read, balancers)


def _read_balancer(
    clouds: Clouds, resolved: ResolvedBalancer, selection: ListenerSelector, weights_file: str | None
) -> Reading:
    reading, balancer = Reading(resolved.provider, resolved.name, resolved.balancer), resolved.balancer
    if balancer is None:
        reading.errors += [
            f"cannot be read: {_cause(error)}" for error in (*resolved.errors.values(), resolved.miss) if error
        ]
        return reading
    errors = [error for selector, error in resolved.errors.items() if not selection.listener or not selector.listener]
    for error in filter(None, (*errors, resolved.miss)):
        reading.errors.append(error.problems[0].message if isinstance(error, RefusalError) else _cause(error))
    adapter, refs = clouds.adapter(resolved.provider, balancer), [ref for ref in resolved.refs if ref.id]
    try:
        try:
            listeners = read_listeners(adapter, refs, with_settings=True)
        except CloudError as error:
            listeners = read_listeners(adapter, refs)
            reading.warnings.append(f"its certificates and listener settings are not known: {_cause(error)}")
    except CloudError as error:
        reading.errors.append(f"cannot be read: {_cause(error)}")
        return reading
    try:
        recall_holds(adapter, listeners, weights_file and os.path.expanduser(os.path.expandvars(str(weights_file))))
    except RefusalError as error:
        reading.warnings.append(f"its holds and saved weights are not known: {_cause(error)}")
    reading.listeners = {listener.ref.port: listener for listener in listeners}
    reading.files = resolved.files
    for target in resolved.targets:
        if target.ref.port in reading.listeners:
            reading.covered[target.ref.port] = target.files
        elif not any(file.deletes_listener for file in target.files):
            reading.errors.append(f"{balancer.id} has no layer-7 listener on port {target.ref.port}. Apply the files.")
    return reading


def _cause(error: RefusalError | CloudError) -> str:
    return " ".join((in_task(error) if isinstance(error, RefusalError) else str(error)).split())
