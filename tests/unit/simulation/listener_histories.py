# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Makes up the histories in which listeners come and go, certificates are renewed, and redirects change."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from ansible_collections.l7lb.cloud.tests.unit.simulation.balancer import DOMAIN, PLAIN, WEB
from ansible_collections.l7lb.cloud.tests.unit.simulation.histories import WHEN_QUIET, Author, Cue, History, Step
from ansible_collections.l7lb.cloud.tests.unit.simulation.jobs import Job
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_balancer import OTHER_DOMAIN, SPARE, ListenerSpelling
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_jobs import (
    Declare,
    Delete,
    Listen,
    ListenerConsole,
    Redirect,
)
from ansible_collections.l7lb.cloud.tests.unit.simulation.listener_judge import ListenerJudge

# The seeds from here on are of this family.
FIRST_SEED = 1_000_000


class Secure(NamedTuple):
    """The web listener at the start. It serves the certificate 'old'."""

    addresses: tuple = (f"{DOMAIN}/",)
    client_ca: str | None = None
    sni: bool = False
    # Whether the plain listener redirects to it.
    is_target: bool = False


@dataclass(frozen=True)
class ListenerHistory(History):
    """Its balancer starts with a plain listener, and perhaps with a secure one."""

    secure: Secure | None = None

    spelling = ListenerSpelling
    judge = ListenerJudge


class ListenerAuthor(Author):
    """Draws one listener history."""

    def history(self):
        options = self.options()
        secure = self.secure() if self.chance(0.7) else None
        shares = STEPS | {ListenerAuthor.redirect: 5} if self.api == "clb" else STEPS
        steps = []
        for draw in self.random.choices(list(shares), list(shares.values()), k=self.random.randint(4, 8)):
            action = draw(self)
            is_job = isinstance(action, Job)
            steps.append(Step(WHEN_QUIET if self.chance(0.45 if is_job else 0.1) else self.cue(), action))
            if is_job:
                self.jobs.append(action)
            # A deletion is short, so chance alone would seldom put an edit into it.
            if isinstance(action, Delete) and self.chance(0.4):
                edit = self.pick("add", "link") if self.api == "clb" else "add"
                steps.append(Step(Cue(1, "writes"), ListenerConsole(edit)))
        return ListenerHistory(self.seed, self.api, options, {}, tuple(steps), secure)

    def secure(self):
        addresses = self.addresses() if self.chance(0.7) else ()
        client_ca = "staff" if self.api != "ucloud_alb" and self.chance(0.5) else None
        sni, is_target = (self.api == "clb" and bool(addresses) and self.chance(0.5) for _each in range(2))
        return Secure(addresses, client_ca, sni, is_target)

    def addresses(self):
        return (f"{DOMAIN}/", *(one for one in (f"{DOMAIN}/api", f"{OTHER_DOMAIN}/") if self.chance(0.5)))

    def common(self):
        fields = super().common()
        return {name: fields[name] for name in ("check_mode", "wait_timeout", "killed")} | {
            "controller": self.pick(1, 1, 2)
        }

    def listener(self):
        """The fields of a job that declares a listener."""
        sni = self.api == "clb" and self.chance(0.25)
        names_client_ca = self.api != "ucloud_alb" and self.chance(0.7 if sni else 0.35)
        return self.common() | {
            "port": SPARE if self.chance(0.15) else WEB,
            "certificate": self.pick("old", "new", "new", "new", "newer", None),
            "client_ca": self.pick("staff", "partners", False) if names_client_ca else None,
            "title": self.pick(None, None, "shop", "store"),
            "sni": sni or None,
        }

    def listen(self):
        return Listen(**self.listener())

    def declare(self):
        return Declare(**self.listener(), addresses=self.addresses(), purge=self.chance(0.4))

    def delete(self):
        return Delete(**self.common(), port=self.pick(WEB, WEB, WEB, WEB, SPARE, PLAIN), force=self.chance(0.5))

    def redirect(self):
        to = self.pick("/", "/", "/", "/api", "/api", "nowhere", "absent")
        return Redirect(**self.common(), to=to, code=self.pick(301, 302))

    def retry(self):
        if not self.jobs:
            return self.listen()
        return replace(self.jobs[-1], killed=None, controller=self.pick(self.jobs[-1].controller, 1, 2))

    def console(self):
        edits = {"ucloud_alb": (), "clb": ("demand", "link")}.get(self.api, ("demand",))
        return ListenerConsole(self.pick("renew", "add", *edits))


# How often each kind of step is drawn.
STEPS = {
    ListenerAuthor.listen: 5,
    ListenerAuthor.declare: 3,
    ListenerAuthor.delete: 3,
    ListenerAuthor.retry: 3,
    ListenerAuthor.console: 4,
    ListenerAuthor.fault: 2,
}
