# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs verify: reads its variables, asks for confirmation, tries each probe, cleans up and reports."""

from __future__ import annotations

import ipaddress
import os
import re
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from ansible.module_utils.parsing.convert_bool import boolean

from ...module_utils._apply.adapter import Adapter
from ...module_utils._http import journal
from ...module_utils._http.errors import CloudError, ErrorKind, SetupError
from ...module_utils._model.files import write_atomically
from ...module_utils._model.listeners import Balancer
from ...module_utils._model.problems import RefusalError, refusal, shown
from ...module_utils._model.rules import Address, Settings
from ...module_utils._model.settings import Setting
from ...module_utils._providers.provider import Provider
from ...module_utils._store.files import unwritable
from ...module_utils._store.locks import Lock
from ...module_utils._tasks.operation import Operation
from ...module_utils._tasks.results import Result
from . import bmlb, clb, report, ucloud_alb
from .listener import TemporaryListener
from .probes import NOT_TRIED, PLAIN_HTTP, ZONE, NotTriedError, Observation, Probe, ProbeContext, Spares


class VerifyOptions(NamedTuple):
    """The variables of the verify action, checked."""

    confirmation: str
    port: int | None
    spares: Spares
    keep_listener: bool
    report_file: str
    # Where the report goes if it is not named.
    folder: str


def read_request(given: Settings, folder: str) -> VerifyOptions:
    return VerifyOptions(
        str(given.get("verify_confirm", "")),
        _port("verify_port", given["verify_port"]) if "verify_port" in given else None,
        Spares(_backend(given.get("verify_backend")), _ids(given.get("verify_certificates", []))),
        boolean(str(given.get("verify_keep_listener")), strict=False),
        str(given.get("report_file", "")).strip(),
        folder,
    )


def _port(variable: str, given: Any) -> int:
    if not re.fullmatch("[0-9]{1,5}", str(given)) or not 0 < int(given) < 65536:
        raise refusal(f"forward_rules_{variable}", f"has the port {shown(given)}. Give one from 1 to 65535.")
    return int(given)


def _backend(given: Any) -> Address | None:
    if given is None:
        return None
    parts = re.fullmatch(r"\[?([\w.:-]+)\]?:(\w+)", str(given), re.ASCII)
    if not parts:
        message = f"is {shown(given)}. Give an instance id or an IP address with a port, such as 10.0.0.5:8080."
        raise refusal("forward_rules_verify_backend", message)
    port = _port("verify_backend", parts[2])
    try:
        return Address(str(ipaddress.ip_address(parts[1])), port, "ip")
    except ValueError:
        return Address(parts[1], port, "instance_id")


def _ids(given: Any) -> tuple[str, ...]:
    ids = given.split(",") if isinstance(given, str) else given
    if not isinstance(ids, list) or not all(isinstance(one, str) and re.fullmatch(r" *[\w-]+ *", one) for one in ids):
        # Not quoted, since it may be a certificate with its key.
        raise refusal("forward_rules_verify_certificates", "must be a list of the ids of stored certificates.")
    return tuple(dict.fromkeys(one.strip() for one in ids))


PROBES = {"bmlb": bmlb.PROBES, "clb": clb.PROBES, "ucloud_alb": ucloud_alb.PROBES}
# These end one probe. After any other kind, the service's state is in doubt.
_SETTLED = (ErrorKind.REFUSED, ErrorKind.DENIED, ErrorKind.IN_USE)
_FAILURES = (CloudError, RefusalError, SetupError)


class VerifyOperation(Operation):
    """Tries the assumptions about one provider on one load balancer."""

    selector_names = ("load_balancer",)

    def __init__(self, provider: Provider, request: VerifyOptions) -> None:
        super().__init__(provider)
        self._request = request
        self._probes = PROBES[self.dialect.name]
        self._seen: dict[str, Observation] = {}

    def settings(self) -> Sequence[Setting]:
        return ()

    def _run(self, where: Settings, check_mode: bool) -> Result:
        with self.connected(where) as (adapter, balancer, _refs):
            # A second run would take this one's listener for a leftover.
            turn = Lock(f"verifying {adapter.subject(balancer)}", adapter.client.wait_timeout)
            try:
                if not check_mode:
                    turn.acquire()
                throwaway = TemporaryListener(self.provider, self.params, adapter, balancer, self._request.port)
                intent = self._intent(balancer, throwaway)
                if check_mode:
                    return {"changed": True, "msg": f"{intent} Check mode has written nothing."}
                self._require_consent(balancer, throwaway, intent)
                return self._verify(adapter, balancer, throwaway)
            finally:
                turn.release()

    def _intent(self, balancer: Balancer, throwaway: TemporaryListener) -> str:
        start = "clear what an earlier run left, and use" if throwaway.leftover else "create"
        backend = self._request.spares.backend
        binds = f", bind {backend}" if backend else ""
        end = "delete the listener" if throwaway.is_deletable else "empty the listener, which API 2.0 cannot delete"
        return (
            f"On {self.dialect.title} {shown(balancer.name)}, verify would {start} {throwaway}, "
            f"write rules for names under {ZONE} in it{binds}, and then {end}. It touches no other listener."
        )

    def _require_consent(self, balancer: Balancer, throwaway: TemporaryListener, intent: str) -> None:
        name, given = balancer.name or balancer.id, self._request.confirmation
        if given != name:
            found = f"is {shown(given)}" if given else "is not set"
            way_out = f"If that load balancer is a spare one, set this to its name, {shown(name)}."
            raise refusal("forward_rules_verify_confirm", f"{found}. {intent} {way_out}")
        if not (throwaway.is_deletable or self._request.keep_listener):
            raise refusal(
                "forward_rules_verify_keep_listener",
                "is not true, and API 2.0 cannot delete a listener. Use api_version: 3, "
                "or set this to true and delete the empty listener in the console afterwards.",
            )

    def _verify(self, adapter: Adapter, balancer: Balancer, throwaway: TemporaryListener) -> Result:
        path = self._request.report_file or os.path.join(self._request.folder, f"{balancer.id}.verify.md")
        # A path that cannot be written shows before the first write, and a killed run leaves word of its listener.
        self._save(
            path, adapter, balancer, [f"This run has not ended. If it was killed, run again to clear {throwaway}."]
        )
        failures = []
        try:
            self._try_all(adapter, throwaway)
        except _FAILURES as error:
            failures.append(f"The run stopped early: {error}")
        finally:
            try:
                throwaway.clear()
            except _FAILURES as error:
                failures.append(f"The cleanup failed: {error} Run again to clear up, or use the console.")
        left = throwaway.what_is_left()
        if left and throwaway.is_deletable and not failures:
            failures.append("The listener is still listed. Run again to clear up, or use the console.")
        verdicts = self._verdicts(adapter)
        lines = [report.summary(verdicts), *failures, f"Left behind: {left or 'nothing'}."]
        try:
            self._save(path, adapter, balancer, lines)
            lines.append(f"The report is in {path}")
        except RefusalError as error:
            failures.append(str(error))
            lines.append(str(error))
        hide_in = adapter.client.credentials.hide_in
        result = {"changed": throwaway.wrote, "failed": bool(failures), "msg": hide_in("\n".join(lines))}
        return result | {"assumptions": verdicts, "left": left or None, "report_file": path}

    def _try_all(self, adapter: Adapter, throwaway: TemporaryListener) -> None:
        for name, probe in self._probes.items():
            if isinstance(probe, Probe):
                journal.say(journal.PROGRESS, f"trying {name}")
                try:
                    self._seen[name] = self._try(name, probe, adapter, throwaway)
                except NotTriedError as reason:
                    self._seen[name] = Observation(NOT_TRIED, str(reason))

    def _try(self, name: str, probe: Probe, adapter: Adapter, throwaway: TemporaryListener) -> Observation:
        spares = self._request.spares
        bench = ProbeContext(
            adapter, throwaway.ensure(probe.listener(spares) if probe.listener else PLAIN_HTTP), spares, name
        )
        with bench.locked():
            try:
                return probe.run(bench)
            except NotTriedError as reason:
                return Observation(NOT_TRIED, str(reason))
            except CloudError as error:
                if error.kind not in _SETTLED:
                    raise
                return Observation(NOT_TRIED, f"A call that it needs failed: {error}")
            except (AttributeError, LookupError, StopIteration, TypeError, ValueError) as error:
                return Observation(NOT_TRIED, f"A reply was not laid out as documented ({type(error).__name__}).")

    def _verdicts(self, adapter: Adapter) -> dict[str, Settings]:
        verdicts = {}
        for name, probe in self._probes.items():
            untried = Observation(NOT_TRIED, probe if isinstance(probe, str) else "The run did not get this far.")
            reading, evidence = self._seen.get(name, untried)
            verdicts[name] = report.verdict_of(name, Observation(reading, adapter.client.credentials.hide_in(evidence)))
        return verdicts

    def _save(self, path: str, adapter: Adapter, balancer: Balancer, lines: list[str]) -> None:
        keys = adapter.client.credentials
        title = f"Assumptions about {self.dialect.title}, tried on {balancer.id}"
        place = f"At {adapter.client.transport.endpoint.host}, in {keys.region}, on {time.strftime('%Y-%m-%d')}."
        elsewhere = sorted({name for probes in PROBES.values() for name in probes} - self._probes.keys())
        text = report.markdown(title, map(keys.hide_in, [place, *lines]), self._verdicts(adapter), elsewhere)
        try:
            write_atomically(path, text)
        except OSError as error:
            raise unwritable("", path, error) from None
