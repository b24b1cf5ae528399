# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The promises about listeners, certificates and redirects. Nothing here comes from plugins/."""

from __future__ import annotations

import json
import re

from ansible_collections.l7lb.cloud.tests.unit.simulation.judge import DECIDES_ON_NOW, OK_STAYS_TRUE, BaseJudge, Breach
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_balancer import ISSUED, SERVER_DAYS, Tls
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_jobs import Declare, Delete, Listen, Redirect

ONE_LISTENER = "one listener on a port"
ONE_UPLOAD = "a certificate is uploaded once"
HAS_CERTIFICATE = "an HTTPS listener has a certificate"
MUTUAL_TLS_STAYS = "mutual TLS stays unless it is declared"
RENEWAL_STAYS = "someone else's renewal stays"
RULES_STAY = "only force or purge takes rules"
UNLINKS_FIRST = "a redirect goes before its rules"
KEYS_STAY_SECRET = "no result shows a private key"

_CREATES_LISTENER = re.compile(r"Create\w*Listener")


class ListenerJudge(BaseJudge):
    """A run answers for what it could see: all that was so when its latest reading began, and has stayed so."""

    def write_sent(self, write):
        super().write_sent(write)
        # The sandbox refuses a second listener, which a service might not, so the attempt counts.
        if _CREATES_LISTENER.match(write.action):
            port = write.run.job.port
            if all(moment.listener_on(port) for moment in self._timeline[write.knows :]):
                raise Breach(ONE_LISTENER, f"{write.run} sends {write.action}, though port {port} has a listener")

    def write_landed(self, write):
        before, after = self._timeline[-2:]
        self._check_no_ok_is_overtaken(write)
        if len({one.port for one in after.listeners.values()}) < len(after.listeners):
            raise Breach(ONE_LISTENER, f"{write.run} makes a second listener on a port")
        for upload_id in after.uploads.keys() - before.uploads.keys():
            self._check_is_first_upload(write, after.uploads[upload_id])
        for listener_id, listener in after.listeners.items():
            former = before.listeners.get(listener_id)
            if former and "" in former.tls and "" not in listener.tls:
                self._check_retry_would_restore(write, former)
                continue
            for domain, tls in listener.tls.items():
                if not tls.certificates and not (former and former.tls.get(domain) == tls):
                    raise Breach(HAS_CERTIFICATE, f"{write.run} leaves {listener}")
                elif former and tls.certificates:
                    self._check_tls(write, former, domain, tls)
        for rule_id in before.rules.keys() - after.rules.keys():
            self._check_may_go(write, rule_id)
            self._check_is_unlinked(write, before.rules[rule_id])

    def run_ended(self, run):
        if run.killed:
            return
        text = json.dumps(run.result, default=str)
        if any(ISSUED[label].shows_key_in(text) for label in SERVER_DAYS):
            raise Breach(KEYS_STAY_SECRET, f"the result of {run} has one")
        self._check_blame(run)
        if run.ok and not run.job.check_mode:
            self._check_ok_is_true(run)

    def _in_sight(self, write):
        """The moments from the start of the run's latest reading until just before its write took effect."""
        return self._timeline[write.knows : -1]

    def _planned_on(self, run):
        """The plan is made by the time of the first write. The run may set right what differed by then."""
        first = run.writes[0]
        return self._timeline[first.knows : first.moment + 1]

    def _check_is_first_upload(self, write, upload):
        for earlier_id, earlier in self._timeline[-2].uploads.items():
            if earlier == upload and self._could_find(write, earlier_id):
                raise Breach(ONE_UPLOAD, f"{write.run} uploads {upload.label} again")

    def _could_find(self, write, upload_id):
        first = next(moment for moment in self._timeline if upload_id in moment.uploads)
        by_this_controller = first.cause is not None and first.cause.run.job.controller == write.run.job.controller
        if self._api.startswith("bmlb"):
            # It lists no certificates. An id is known from the upload's reply, or from a listener.
            label = first.uploads[upload_id].label
            is_bound = all(label in moment.bound_labels() for moment in self._in_sight(write))
            return is_bound or (by_this_controller and first.cause.answered)
        if self._api == "clb" and first.cause is None:
            return False  # the service does not show its chain, so a task with files replaces it once
        return by_this_controller or upload_id in self._timeline[write.knows].uploads

    def _check_retry_would_restore(self, write, listener):
        """Turning SNI on drops all that the listener has bound. If the run then stops, only its task can tell what."""
        run, lost = write.run, listener.tls[""]
        if not run.job.certificate and all(moment.rules_on(listener.port) for moment in self._in_sight(write)):
            raise Breach(HAS_CERTIFICATE, f"{run} turns SNI on for {listener}, and a retry could bind nothing")
        if any(moment.listener_on(listener.port) != listener for moment in self._in_sight(write)):
            return
        if lost.client_ca and run.job.client_ca is None:
            raise Breach(MUTUAL_TLS_STAYS, f"{run} turns SNI on for {listener}, and a retry would admit any client")
        if self._timeline[-1].rules_on(listener.port) and run.job.certificate:
            self._check_tls(write, listener, "", Tls((run.job.certificate,), run.job.client_ca or None))

    def _check_tls(self, write, listener, domain, new):
        run, job = write.run, write.run.job
        declared = job if isinstance(job, Listen) else Listen()
        for part, promise, wish in (
            ("certificates", RENEWAL_STAYS, declared.certificate and (declared.certificate,)),
            ("client_ca", MUTUAL_TLS_STAYS, declared.client_ca),
        ):
            seen = {_value(moment, listener.port, domain, part) for moment in self._in_sight(write)}
            old, now = _value(self._timeline[-2], listener.port, domain, part), getattr(new, part)
            if old in (now, _NO_VALUE) or seen != {old}:
                continue
            how = f"{write.action} of {run} changes {part} of {listener} to {now}"
            if wish is None or now != (wish or None):
                raise Breach(promise, f"{how}, which it does not declare")
            if old not in {_value(moment, listener.port, domain, part) for moment in self._planned_on(run)}:
                raise Breach(promise, f"{how}, though someone else has set it since the plan")

    def _check_may_go(self, write, rule_id):
        run, job = write.run, write.run.job
        if not all(rule_id in moment.rules for moment in self._in_sight(write)):
            return
        rule = self._timeline[-2].rules[rule_id]
        is_meant = (
            (isinstance(job, Delete) and job.force)
            or (isinstance(job, Declare) and job.purge and rule.address not in job.addresses)
            or (isinstance(job, Redirect) and job.to == "absent")
        )
        appeared = next(moment for moment in self._timeline if rule_id in moment.rules)
        if appeared.is_by(run):
            return
        if not is_meant or rule.port != job.port:
            raise Breach(RULES_STAY, f"{write.action} of {run} takes {rule}")
        if not any(rule_id in moment.rules for moment in self._planned_on(run)):
            raise Breach(DECIDES_ON_NOW, f"{run} deletes {rule}, which someone added meanwhile")

    def _check_is_unlinked(self, write, gone):
        for source in self._timeline[-2].rules.values():
            is_linked = source.target and gone.name in (source.name, source.target)
            if is_linked and all(source in moment.rules.values() for moment in self._in_sight(write)):
                raise Breach(UNLINKS_FIRST, f"{write.run} deletes {gone.name} in spite of {source}")

    def _check_ok_is_true(self, run):
        """Others may undo what the run has found or made, but each claim was true at some moment of it."""
        moments = self._timeline[run.first :]
        if not self._timeline.has_other_writers(run.first, run):
            moments = moments[-1:]
        false_claims = [run.job.false_claims(moment) for moment in moments]
        # Of a listener that is not there, no other claim is true either.
        false_claims = [one for one in false_claims if "the listener is there" not in one] or false_claims
        if never_true := set.intersection(*false_claims):
            raise Breach(OK_STAYS_TRUE, f"{run} says ok, but it is not so that {' and '.join(sorted(never_true))}")


_NO_VALUE = object()


def _value(moment, port, domain, part):
    """A domain's certificates or client CA. Before SNI they are its listener's, and a new one inherits a shared CA."""
    listener = moment.listener_on(port)
    served = listener.tls if listener else {}
    if tls := served.get(domain) or served.get(""):
        return getattr(tls, part) if tls.certificates else _NO_VALUE
    client_cas = {one.client_ca for one in served.values()}
    return client_cas.pop() if part == "client_ca" and len(client_cas) == 1 else _NO_VALUE
