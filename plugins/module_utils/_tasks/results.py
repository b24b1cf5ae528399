# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Describes runs, listeners and failures as the results of tasks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from .._accesslog.impact import impact_diff
from .._apply.job import Run
from .._apply.steps import StoppedError
from .._http.errors import CloudError, SetupError
from .._model.certificates import Certificate
from .._model.dialect import Dialect
from .._model.listeners import Listener
from .._model.problems import Findings, RefusalError, in_task, listing
from .._model.rules import Settings
from .._model.secret_values import masked_change
from .._plan.changes import (
    CREATE,
    DELETE,
    DONE,
    FAILED,
    PARTIAL,
    PENDING,
    PLANNED,
    UNCONFIRMED,
    UPDATE,
    CertificateUpload,
    TlsChange,
)
from .._plan.diff import diff_text
from .._plan.export import bound_ids, certificates_of, rule_view
from .._plan.traffic import Traffic
from .._site.plan import Outcome
from .._site.shift import shifted_rules
from .._store.git.repository import UnreachableError


def certificate_views(listener: Listener, ids: Iterable[str]) -> list[Settings]:
    return [certificate.view() for certificate in certificates_of(listener, ids)]


def listener_view(dialect: Dialect, listener: Listener) -> Settings:
    ref = listener.ref
    client_cas = (tls.client_ca for tls in listener.tls.values())
    return {
        "listener_id": ref.id or None,
        "port": ref.port,
        "protocol": ref.protocol,
        **{setting.name: listener.settings.get(setting.name) for setting in dialect.listener_settings},
        "certificates": certificate_views(listener, bound_ids(listener)),
        "client_cas": certificate_views(listener, client_cas),
    }


def certificates_result(run: Run, declared: Sequence[Certificate], planned: bool) -> Settings:
    """'certificates' as they are bound or, if 'planned', would be; and 'old_certificates', which are bound no more."""
    [plan] = run.plan.listeners
    before, now = plan.listener, run.live[plan.listener.ref.key]
    now = replace(now, certificates=before.certificates | now.certificates)
    by_domain = {
        domain: [now.certificates.get(one, Certificate(one)) for one in tls.ids] for domain, tls in now.tls.items()
    }
    if planned:
        by_domain |= {change.key.domain: list(change.certificates) for change in plan.of_kind(TlsChange)}
    if planned and plan.deletes_listener:
        by_domain = {}
    # An upload that is bound nowhere is listed too, since its id may be found in no other way.
    certificates = [
        *(one for bound in by_domain.values() for one in bound),
        *(one for one in declared if not one.id and not one.is_ca),
    ]
    uploads = {change.certificate.fingerprint for change in plan.of_kind(CertificateUpload)}
    views = {}
    for one in certificates:
        certificate_id = now.id_of(one)
        if certificate_id or (planned and one.fingerprint in uploads):
            views[certificate_id or one.fingerprint] = replace(one, id=certificate_id).view()
    old = [one for one in bound_ids(before) if one not in views]
    return {"certificates": list(views.values()), "old_certificates": certificate_views(before, old)}


Result = dict[str, Any]


def notes_of(findings: Findings) -> list[str]:
    """List the warnings as a result's 'notes'."""
    return [in_task(problem) for problem in dict.fromkeys(findings.warnings)]


def findings_result(findings: Findings) -> Result:
    """Give a result its 'notes', and if the run has accepted risks, those as 'allowed'."""
    accepted = [problem for problem in dict.fromkeys(findings.warnings) if problem in findings.allowed]
    allowed = [{"risk": findings.allowed[problem], "message": in_task(problem)} for problem in accepted]
    return {"notes": notes_of(findings)} | ({"allowed": allowed} if allowed else {})


def rules_result(outcome: Outcome, run: Run, single: bool, check_mode: bool) -> Result:
    """Describe the run of a job on one listener's rules. With 'single', the result has that one rule."""
    dialect, plan, declaration = outcome.job.adapter.dialect, outcome.plan, outcome.job.declaration
    live, as_planned = run.live[plan.listener.ref.key], check_mode and not run.failure
    proof = Traffic(dialect, plan).proof
    result: Result = run_result(run) | {"load_balancer_id": live.ref.balancer.id, "listener_id": live.ref.id or None}
    result["unmanaged"] = [key.view() for key in plan.unmanaged]
    result |= proof.view()
    result["diff"] = {"prepared": diff_text(result["changes"], result["moves"], proof.more, proof.undecided)}
    if run.impact:
        result |= run.impact.view()
        for view, hits in zip(result["moves"], run.impact.hits_of(proof.moves), strict=True):
            view["hits"] = hits
        result["diff"]["prepared"] += impact_diff(result)
    if plan.waits_for:
        result["after_listeners"] = plan.waits_for
    if single:
        rules = plan.outcome if as_planned else live.rules
        found = [rules[key] for key in plan.declared if key in rules]
        result["rule"] = rule_view(dialect, found[-1]) if found else None
    if declaration.listener:
        result |= certificates_result(run, declaration.listener.certificates or (), as_planned)
    if declaration.shift:
        result["shifted"] = [rule.view() for rule in shifted_rules(outcome, as_planned)]
    return result


def run_result(run: Run, with_listener_ids: bool = False) -> dict[str, Any]:
    changes = []
    for change, status in run.statuses.items():
        view = masked_change(change.view())
        view |= {"status": FAILED, "partial": True} if status == PARTIAL else {"status": status}
        if isinstance(change, CertificateUpload):
            view["certificate_id"] = run.live[change.listener.ref.key].id_of(change.certificate) or None
        changes.append(view | {"listener_id": change.listener.ref.id} if with_listener_ids else view)
    summary = _rule_counts(changes)
    summary["unchanged"] = sum(part.unchanged for part in run.plan.listeners)
    summary["unmanaged"] = sum(len(part.unmanaged) for part in run.plan.listeners)
    result = {"changed": run.changed, "summary": summary, "changes": changes, "plan_id": run.plan.id}
    if run.backup_files:
        result["backup_file"] = run.backup_files[0]
    if run.undo_file:
        result["undo_file"] = run.undo_file
    if run.run_id:
        result["run_id"] = run.run_id
    if run.held.holds:
        result["holds"] = [
            hold._replace(is_drift=hold.is_drift and hold in run.held.in_the_way).view() for hold in run.held.holds
        ]
    if isinstance(run.failure, StoppedError):
        return result | {"msg": _stop_message(run.failure, run, changes), "error": run.failure.cause.view()}
    return result | failure_result(run.failure) if run.failure else result


def _rule_counts(changes: list[dict[str, Any]]) -> dict[str, int]:
    """Of the rules' changes that are planned or done. A rule of which only the redirect changes is updated."""
    of_rules = [view for view in changes if "target" not in view and "kind" not in view]
    counts = Counter(view["action"] for view in of_rules if view["status"] in (PLANNED, DONE))
    keys = {(view["domain"], view["url"]) for view in of_rules}
    links = [view for view in changes if view.get("kind") == "redirect" and view["status"] in (PLANNED, DONE)]
    counts[UPDATE] += sum((view["domain"], view["url"]) not in keys for view in links)
    return {"created": counts[CREATE], "updated": counts[UPDATE], "deleted": counts[DELETE]}


def _stop_message(stop: StoppedError, run: Run, changes: list[dict[str, Any]]) -> str:
    subject = f"{listing(stop.changes, 5)}: " if stop.changes else ""
    sentences = [f"{subject}{stop}", stop.aftermath]
    for change in stop.changes[:5]:
        if run.statuses.get(change) != UNCONFIRMED:
            sentences.append(change.where_requests_go(run.live[change.listener.ref.key]))
    counts = Counter(change["status"] for change in changes)
    tally = [f"{counts[status]} {status}" for status in (DONE, FAILED, UNCONFIRMED, PENDING) if counts[status]]
    if tally:
        sentences.append(
            f"Changes: {', '.join(tally)}. 'changes' has each rule's status, and a rerun goes on from here."
        )
    return " ".join(filter(None, sentences))


def failure_result(error: RefusalError | SetupError | CloudError) -> dict[str, Any]:
    """For a failure that comes before any write."""
    if isinstance(error, CloudError):
        return {"msg": str(error), "error": error.view()}
    view = {"code": None, "message": str(error).partition("\n")[0].rstrip(":"), "request_id": None}
    if isinstance(error, SetupError):
        return {"msg": str(error), "error": view | {"name": "BadConnectionOptions"}}
    problems = [problem._asdict() for problem in error.problems]
    name = "StoreUnreachable" if isinstance(error, UnreachableError) else "Refused"
    return {"msg": in_task(error), "problems": problems, "error": view | {"name": name}}
