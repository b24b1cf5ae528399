# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Gives a probe its calls on the temporary listener, and the means to say what it found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from ...module_utils._apply.adapter import Adapter, Receipt
from ...module_utils._apply.session import Session, UnfinishedError
from ...module_utils._apply.steps import Call, Write
from ...module_utils._apply.waits import CloudTaskWaiter
from ...module_utils._http import clock
from ...module_utils._http.client import RetryPolicy
from ...module_utils._http.errors import CloudError, ErrorKind, Explanation
from ...module_utils._model.listeners import Listener, ListenerRef
from ...module_utils._model.problems import Findings
from ...module_utils._model.rules import Address, Settings

# Every domain of a probe is under this one, which is reserved and so is nobody's.
ZONE = "l7lb-verify.example.com"
HELD, OTHER, NOT_TRIED = "held", "other reading", "not tried"
PLAIN_HTTP = {"protocol": "http"}
NEEDS_CERTIFICATE = "It needs an HTTPS listener with a certificate, and a write that is not probed."
NEEDS_UPLOAD = "It needs a certificate to be uploaded, which would stay in the account's store."
_REFUSALS = (ErrorKind.REFUSED, ErrorKind.IN_USE)
_MAX_SECONDS_TO_SHOW = 60


class Observation(NamedTuple):
    """The finding of a probe. The reading is HELD, OTHER, NOT_TRIED, or a value of the sandbox's option of that name."""

    reading: str
    evidence: str


class NotTriedError(Exception):
    """Raised, with the reason, when a probe cannot tell."""


class Spares(NamedTuple):
    """The backend and the certificates that the user lends to the probes."""

    backend: Address | None
    certificate_ids: tuple[str, ...]


class ProbeContext:
    """Sends a probe's raw calls to the temporary listener, under the lock and with the note that any write has."""

    def __init__(self, adapter: Adapter, ref: ListenerRef, spares: Spares, label: str) -> None:
        self.adapter = adapter
        self.client = adapter.client
        self.ref = ref
        self.spares = spares
        # A probe's own, so that it meets no other's rules.
        self.domain = f"{label.replace('_', '-')}.{ZONE}"
        self._session = Session(adapter, ref.balancer, Findings())
        self._live: Listener | None = None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the balancer's lock. After an error the note stays, so the next run waits for what is in flight."""
        with self._session:
            yield
            self._session.in_flight.clear()

    @property
    def backend(self) -> Address:
        if not self.spares.backend:
            raise NotTriedError("It needs a spare backend. Set forward_rules_verify_backend.")
        return self.spares.backend

    def read(self) -> Listener:
        self._live = self.adapter.read([self.ref])[self.ref.key]
        return self._live

    @property
    def live(self) -> Listener:
        """Return the listener, which is read anew only if there was a write since."""
        return self._live or self.read()

    def shows(self, is_there: Callable[[Listener], bool]) -> bool:
        """Watch for the effect of a write that has no cloud task."""
        seconds = min(self.client.wait_timeout, _MAX_SECONDS_TO_SHOW)
        return any(is_there(self.read()) for _attempt in clock.attempts(seconds))

    def send(self, call: Call) -> Receipt:
        """Send a write, and wait for its cloud task. Raises CloudError."""
        try:
            return self._when_idle(lambda: self._session.send(Write(call, ()), self.live))
        except UnfinishedError as error:
            raise error.cause from None

    def begin(self, call: Call) -> Receipt:
        """Send a write, and come back while its cloud task runs. The probe must then 'wait'."""
        return self._when_idle(lambda: self.begin_once(call, self.live))

    def begin_once(self, call: Call, live: Listener) -> Receipt:
        self._session.in_flight.sending(Write(call, ()), live)
        receipt = self.adapter.send(call)
        if receipt.task_id:
            self._session.in_flight.accepted(receipt.task_id)
        return receipt

    def wait(self, receipt: Receipt) -> str:
        """Wait for a cloud task, and return 'succeeded' or 'failed'."""
        state = CloudTaskWaiter(self.adapter).wait(receipt.task_id)[0].name.lower()
        if state == "running":
            raise still_running(receipt)
        return state

    def refusal_of(self, call: Call) -> CloudError | None:
        """Send a write that the service may turn down. Any other failure says nothing of the question, and is raised."""
        return refusal_in(lambda: self.send(call))

    def _when_idle(self, send: Callable[[], Receipt]) -> Receipt:
        retries = RetryPolicy(self.client.wait_timeout, ErrorKind.NOT_SENT)
        while True:
            try:
                return send()
            except CloudError as error:
                if not retries.pause_after(error):
                    raise
            finally:
                self._live = None


class Probe(NamedTuple):
    """The function that tries one assumption, and the listener that it needs."""

    run: Callable[[ProbeContext], Observation]
    # The options of the listener that it needs, if that is not a plain HTTP one. May raise NotTriedError.
    listener: Callable[[Spares], Settings] | None = None


# By an assumption's name, in the order of trying: its probe, or why it has none.
Probes = Mapping[str, Probe | str]


def still_running(receipt: Receipt) -> CloudError:
    text = f"task {receipt.task_id} did not end within wait_timeout, and may still take effect."
    return CloudError("waiting for the service", Explanation(ErrorKind.UNKNOWN, text, "TaskTimeout"))


def refusal_in(attempt: Callable[[], object]) -> CloudError | None:
    """Run an attempt, and return the service's refusal of it, if any. Any other failure is raised."""
    try:
        attempt()
    except CloudError as error:
        if error.kind not in _REFUSALS:
            raise
        return error
    return None


def outcome(refusal: CloudError | None) -> str:
    """End a sentence about a call. The advice that an error has for a task is of no use here."""
    if refusal is None:
        return "was accepted."
    return f"was refused with {refusal.code or refusal.name}: {refusal.message[:200]}"


def held_if(is_so: bool, evidence: str) -> Observation:
    return Observation(HELD if is_so else OTHER, evidence)


def unknown_id(real_id: str) -> str:
    """Make up an id of the right form that nothing has."""
    prefix, dash, rest = real_id.partition("-")
    return prefix + dash + "0" * len(rest)


def read_of_unknown_id(context: ProbeContext, action: str, params: Settings, list_name: str) -> Observation:
    replies = []
    if refusal := refusal_in(lambda: replies.append(context.client.read(action, params))):
        return Observation("error", f"{action} for a made-up id {outcome(refusal)}")
    if replies[0].get(list_name):
        raise NotTriedError(f"{action} ignored the made-up id, and listed what there is.")
    return Observation("empty", f"{action} for a made-up id listed nothing.")


def empty_list(value: object, what: str) -> Observation:
    if value:
        raise NotTriedError(f"{what} were not empty.")
    return (
        Observation("null", f"{what} read as null, or not at all.")
        if value is None
        else Observation("list", f"{what} read as [].")
    )


def order_of_reads(read_order: Callable[[], object]) -> Observation:
    orders = {str(read_order()) for _read in range(8)}
    return Observation("true" if len(orders) > 1 else "false", f"8 reads of the rules gave {len(orders)} order(s).")


def delete_of_full_listener(context: ProbeContext, call: Call) -> Observation:
    refusal = context.refusal_of(call)
    return Observation(
        "refuse" if refusal else "cascade", f"Deleting the listener with a rule in it {outcome(refusal)}"
    )
