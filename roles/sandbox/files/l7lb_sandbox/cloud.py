# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Everything that a reset replaces, and the way of one API call through it. The caller holds the lock."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from math import inf

from .faults import REDIRECT_PATH, REFUSALS, SILENCES, STRAY_REPLIES, TASK_FAULTS, Faults, RateLimit
from .health import Health
from .inputs import without_keys
from .options import parse_options
from .plugin import Action, Api, Call, Context, Front, Write
from .refusals import Refused, Spelling
from .registry import FRONTS, SERVICES
from .schema import conform
from .seeds import DEFAULT_SEED, BalancerSeed, parse_seed, seed_sections
from .sites import Site
from .tasks import Tasks
from .tencent.roles import METADATA_PATH, SECRET_PARAMETERS, STS, Roles
from .traffic.tls_and_redirects import complete
from .wire import Fields, Reply, Request, Silence, encode

NO_API = Api({}, {})


class Cloud:
    """The services, with the options, faults and keys that they share."""

    def __init__(
        self,
        seed: object,
        options: object,
        clock: Callable[[], float],
        changed: Callable[[], None],
        logged: Callable[[Fields], None],
    ) -> None:
        parsed = parse_options(options)
        self.context = Context(parsed, clock, Tasks(parsed, clock, changed), Health(clock))
        self.faults = Faults()
        self._logged = logged
        self._rate_limit = RateLimit(parsed["rate_limit"])
        self._roles = Roles(self.context)
        self._fronts = [build(self._roles.keys) for build in FRONTS]
        self._services = {provider: build(self.context) for provider, build in SERVICES.items()}
        self._apis = {name: api for service in self._services.values() for name, api in service.apis.items()}
        self._apis[STS] = self._roles.api
        seed = DEFAULT_SEED if seed is None else seed
        self._prepare_certificates(seed)()
        for provider, balancers in self._by_provider(seed).items():
            self._services[provider].load(balancers)
            if any(one.region for one in balancers):
                loaded = zip(self._services[provider].dump(), balancers, strict=True)
                self.context.regions |= {view["id"]: one.region for view, one in loaded if one.region}

    def state(self) -> Fields:
        self.context.tasks.finish()
        state = {"load_balancers": [balancer for service in self._services.values() for balancer in service.dump()]}
        certificates = self.context.certificates.dump()
        if certificates:
            state["certificates"] = certificates
        return state

    def sites(self) -> tuple[list[Site], float]:
        """Where requests go now, and the time at which a health delay changes that."""
        health = self.context.health
        health.next_change = inf
        sites = []
        for service in self._services.values():
            balancers = {balancer["id"]: balancer for balancer in service.dump()}
            for site in service.sites():
                complete(site, balancers[site.balancer_id], self.context.certificates)
                sites.append(site)
        return sites, health.next_change

    def edit(self, seed: object) -> None:
        self.context.tasks.finish()
        edits = [self._services[name].prepare_edit(balancers) for name, balancers in self._by_provider(seed).items()]
        for carry_out in [self._prepare_certificates(seed), *edits]:
            carry_out()

    def answer(self, request: Request) -> Reply | Silence:
        self.context.tasks.finish()
        if request.path == REDIRECT_PATH:
            self._log(request, Call("", "Redirected", {}), False, "ok")
            return Reply(b"The redirect was followed.", 404, "text/plain")
        if request.method == "GET" and request.path.startswith(METADATA_PATH):
            return self._answer_metadata(request)
        for front in self._fronts:
            if front.claims(request):
                return self._answer_call(front, request)
        return Reply(b"No API is served here. Try /_sandbox/state.", 404, "text/plain")

    def _prepare_certificates(self, seed: object) -> Callable[[], None]:
        return self.context.certificates.prepare(seed_sections(seed)["certificates"], SERVICES)

    def _by_provider(self, seed: object) -> dict[str, list[BalancerSeed]]:
        balancers = parse_seed(seed, SERVICES)
        for balancer in balancers:
            self.context.ids.reserve(balancer.id)
            for listener in balancer.listeners:
                self.context.ids.reserve(listener.id)
        return {name: [balancer for balancer in balancers if balancer.provider == name] for name in SERVICES}

    def _answer_metadata(self, request: Request) -> Reply | Silence:
        call = Call("", "Metadata", {"role": request.path.removeprefix(METADATA_PATH)})
        if fault := self.faults.draw(call.action, False):
            self._log(request, call, False, fault)
            return SILENCES.get(fault) or STRAY_REPLIES.get(fault) or Reply(b"Try again.", 503, "text/plain")
        reply = self._roles.metadata(call.params["role"])
        self._log(request, call, False, "ok" if reply.status == 200 else str(reply.status))
        return reply

    def _answer_call(self, front: Front, request: Request) -> Reply | Silence:
        call = front.decode(request)
        self.context.region = call.region
        api = self._apis.get(call.api, NO_API)
        action = api.actions.get(call.action)
        write = action is not None and action.write
        fault, role = None, ""
        try:
            key = front.verify(request)
            role = key.role
            if self.context.clock() >= key.expires:
                # Quoted, as a careless service might.
                raise Refused("bad_token", f"the token {key.token} has expired")
            if action is None:
                raise Refused("unknown_action", f"the sandbox has no action {call.action!r} in {call.api}")
            fault = self.faults.draw(call.action, write)
            if fault in STRAY_REPLIES:
                self._log(request, call, write, fault, role)
                return STRAY_REPLIES[fault]
            if fault in REFUSALS:
                raise Refused(fault, f"injected fault: {fault}")
            if write and not key.may_write:
                raise Refused("read_only", f"this key may not call {call.action}")
            self._rate_limit.admit(f"{call.action} ({call.api})", self.context.clock())
            body = front.success(call, self._run(action, conform(call.params, action.schema, front.textual), fault))
            outcome = fault or "ok"
        except Refused as refusal:
            cause = refusal.cause
            spelling = api.spellings.get(cause) or front.spellings.get(cause) or Spelling(cause)
            body = front.failure(call, spelling, refusal)
            outcome = fault if fault and fault not in TASK_FAULTS else spelling.code
        self._log(request, call, write, outcome, role)
        headers = ((front.request_id_header, str(uuid.uuid4())),) if front.request_id_header else ()
        return SILENCES[fault] if fault in SILENCES else Reply(encode(body).encode(), headers=headers)

    def _run(self, action: Action, params: Fields, fault: str | None) -> Fields:
        result = action.run(params)
        if isinstance(result, Write):
            return result.reply(self.context.tasks.submit(result.change, fault))
        return result

    def _log(self, request: Request, call: Call, write: bool, outcome: str, role: str = "") -> None:
        hidden = {name: "(a secret)" for name in SECRET_PARAMETERS if name in call.params}
        self._logged(
            {
                "action": call.action,
                "write": write,
                "params": without_keys(call.params) | hidden,
                "outcome": outcome,
                "connection": request.connection,
                "time": self.context.clock(),
                **({"role": role} if role else {}),
            }
        )
