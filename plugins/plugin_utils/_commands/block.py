# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The step that blocks a URL prefix, or lifts that block."""

from __future__ import annotations

from ...module_utils._config.pools import read_pools
from ...module_utils._config.rules import Validator
from ...module_utils._config.site import Site
from ...module_utils._model.problems import TASK, listing, refusal
from ...module_utils._model.rules import PoolBackends
from ...module_utils._model.settings import BadValueError
from ...module_utils._routing.request import ParsedRequest, parse_request
from ...module_utils._site.apply import apply_site
from ...module_utils._site.block_jobs import BlockJobs
from ...module_utils._site.jobs import RulesOptions
from ...module_utils._site.plan import plan_site
from ...module_utils._site.resolve import Target, resolve, targets_of
from ...module_utils._tasks.results import Result
from .context import PREFIX, Context
from .results import site_result
from .site import ACCESS_LOG, SiteCommand, with_backups


def block(context: Context) -> Result:
    return _run(context, lifts=False)


def unblock(context: Context) -> Result:
    return _run(context, lifts=True)


def _run(context: Context, lifts: bool) -> Result:
    prefix = _prefix_in(context)
    command = SiteCommand(context, context.sources() if "src" in context.variables else [], dict.fromkeys(ACCESS_LOG))
    with command.clouds:
        site = command.read_site()

        def maker(options: RulesOptions) -> BlockJobs:
            return BlockJobs(options, prefix, lifts, None if lifts else _pool_in(command, site, options))

        jobs = with_backups(command.jobs(_every_listener(command, site), maker))
        run = (plan_site if context.check_mode else apply_site)(jobs)
    result, url = site_result(run, is_plan=context.check_mode), f"{prefix.host}{prefix.path}"
    if run.failed:
        return result
    plans = [outcome.plan for outcome in run.outcomes if outcome.run]
    if lifts:
        others = sorted({str(one) for plan in plans for one in plan.listener.blocks if one not in plan.lifts})
        if others and not any(plan.lifts for plan in plans):
            raise refusal(f"{PREFIX}block", f"{url} has no block of its own. These have: {listing(others)}.")
        return result | {"msg": f"{url} is not blocked{' any more' if result['changed'] else ''}."}
    blocked = [plan for plan in plans if plan.lays or any(one.path == prefix.path for one in plan.listener.blocks)]
    if not blocked:
        raise refusal(f"{PREFIX}block", f"no listener has a domain for {prefix.host}. Check the name.")
    ports = listing(sorted({plan.listener.ref.port for plan in blocked}))
    return result | {
        "msg": f"{url} {'would be' if context.check_mode else 'is'} blocked on port {ports}, until the playbook unblock."
    }


def _prefix_in(context: Context) -> ParsedRequest:
    try:
        prefix = parse_request(context.variables.get("block"))
    except BadValueError as bad:
        raise refusal(f"{PREFIX}block", str(bad)) from None
    if prefix.malformed or "?" in prefix.target or "#" in prefix.target:
        raise refusal(
            f"{PREFIX}block",
            f"must be a host and the start of a path: {prefix.malformed or 'rules do not see a query'}.",
        )
    return prefix


def _every_listener(command: SiteCommand, site: Site) -> list[Target]:
    """List all listeners of the run's balancers, also those without files, since the requests may come in on any."""
    selections, nothing = command.selections(site), Site([], command.findings)
    if site.files:
        named = dict.fromkeys(target.selector._replace(listener="") for target in command.targets(site))
        listeners = {selection.provider: selection.listener for selection in selections}
        selections = [where._replace(listener=listeners[where.provider]) for where in named]
    elif not selections[0].load_balancer:
        raise refusal("", f"Set {PREFIX}load_balancer, or give {PREFIX}src with files that each name theirs.")
    found = (targets_of(resolve(nothing, [one], command.clouds), nothing, one, PREFIX) for one in selections)
    return list({(target.ref.balancer.id, target.ref.id): target for targets in found for target in targets}.values())


def _pool_in(command: SiteCommand, site: Site, options: RulesOptions) -> PoolBackends | None:
    if "block_pool" not in command.context.variables:
        return None
    findings = options.policy.findings()
    pools = site.pools | read_pools(options.params.get("pools"), TASK.at("pools"), findings)
    name = str(command.context.variables["block_pool"])
    pool = Validator(options.dialect, findings, pools).pools.pool(name, TASK, f"{PREFIX}block_pool")
    findings.raise_errors()
    return pool
