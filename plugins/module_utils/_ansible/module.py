# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The frame of every module: options in, a connection, and errors as results."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from ansible.module_utils.basic import AnsibleModule, missing_required_lib

from .._apply.adapter import Adapter
from .._client.errors import CloudError, SetupError
from .._client.transport import HAS_REQUESTS
from .._input.policy import POLICY_SETTINGS, Policy
from .._input.values import Record, shown
from .._model.problems import TASK, Findings, RefusalError
from .._model.rules import ListenerRef, Settings
from .._operations.selection import find_listeners
from .._providers.provider import Provider
from .specs import Spec

_MOST_WARNINGS = 25
_LONGEST_WAIT = 7 * 24 * 3600


class CloudModule(AnsibleModule):
    """Ansible checks the options in 'spec'. Those in 'own_spec' it only documents, and the validator checks.

    Ansible would stop at the first bad value, without its place, and let an alias silently override its option.
    """

    def __init__(self, provider: Provider, spec: Spec, own_spec: Spec) -> None:
        self.provider = provider
        self.findings = Findings()
        # Under the names that were typed, nulls included.
        self.own: Settings = {}
        self._spec = spec
        self._own_spec = {
            spelling: option for name, option in own_spec.items() for spelling in (name, *option.get("aliases", ()))
        }
        super().__init__(argument_spec=spec | own_spec, supports_check_mode=True)  # type: ignore[no-untyped-call]
        self.params.update(self.own)

    def _load_params(self) -> None:
        super()._load_params()  # type: ignore[no-untyped-call]
        self.own = {name: value for name, value in self.params.items() if name in self._own_spec}
        self.params = {name: value for name, value in self.params.items() if name not in self.own and value is not None}
        # A stand-in that Ansible accepts, so that a missing value is reported with the other problems.
        self.params |= {name: option["choices"][0] for name, option in self._own_spec.items() if option.get("required")}
        for name, option in self._spec.items():
            for alias in option.get("aliases", ()):
                if name in self.params and alias in self.params and self.params.pop(alias) != self.params[name]:
                    self.findings.error(TASK, alias, f"is the same option as {name}. Give only one of them.")

    @property
    def wants_diff(self) -> bool:
        return bool(self._diff)

    def policy(self) -> Policy:
        record = Record(*POLICY_SETTINGS)
        policy = Policy(**self.read(record))
        self.findings.strict = policy.strict
        return policy

    def read(self, record: Record) -> Settings:
        fields, faults = record.read({name: value for name, value in self.own.items() if record.knows(name)})
        for inner, message in faults:
            self.findings.error(TASK, inner, message)
        return fields

    def _read_structures(self) -> None:
        """The key=value form of an ad-hoc command gives lists and mappings as text."""
        for name, value in self.own.items():
            option = self._own_spec[name]
            shape = dict if option["type"] == "dict" else list if option.get("elements") == "dict" else None
            if shape is None or value is None:
                continue
            if isinstance(value, str):
                with suppress(ValueError, RecursionError):
                    value = self.own[name] = json.loads(value)
            if not isinstance(value, shape):
                way_out = "In an ad-hoc command, give all of -a as one JSON object."
                self.findings.error(TASK, name, f"must be {shown(shape())}, not {shown(value)}. {way_out}")
                self.findings.raise_errors()

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Turn the failures that come before any write into the module's result."""
        try:
            self._read_structures()
            for name in ("timeout", "wait_timeout"):
                if not 0 < self.params[name] <= _LONGEST_WAIT:
                    self.findings.error(TASK, name, f"must be a number of seconds above 0, up to {_LONGEST_WAIT}.")
            yield
        except RefusalError as refused:
            self.finish({"changed": False} | refusal_result(refused))
        except SetupError as error:
            self.finish({"changed": False, "msg": str(error), "error": _own_error("BadConnectionOptions", error)})
        except CloudError as error:
            self.finish({"changed": False, "msg": str(error), "error": error.view()})

    @contextmanager
    def connected(self) -> Iterator[tuple[Adapter, list[ListenerRef]]]:
        """Input that is known to be bad never gets as far as a request."""
        self.findings.raise_errors()
        if not HAS_REQUESTS:
            raise SetupError(missing_required_lib("requests"))
        credentials = self.provider.credentials(self.params)
        self.no_log_values.update(
            secret for secret in (credentials.key_id, credentials.secret, credentials.token) if secret
        )
        adapter = self.provider.connect(self.params, credentials)
        with closing(adapter.client.transport):
            listener = self.params["listener"]
            yield adapter, find_listeners(adapter, self.params["load_balancer"].strip(), listener and listener.strip())

    def finish(self, result: dict[str, Any]) -> None:
        """Exit with a result; as a failure if it has an error."""
        notes = [str(problem).removeprefix("task: ") for problem in dict.fromkeys(self.findings.warnings)]
        for note in notes[:_MOST_WARNINGS]:
            self.warn(note)
        if len(notes) > _MOST_WARNINGS:
            self.warn(f"{len(notes) - _MOST_WARNINGS} more warnings are in the result, under 'notes'.")
        if "error" in result:
            self.fail_json(**result, notes=notes)
        self.exit_json(**result, notes=notes)


def _own_error(name: str, error: Exception) -> dict[str, Any]:
    return {"code": None, "name": name, "message": str(error).partition("\n")[0].rstrip(":"), "request_id": None}


def refusal_result(refused: RefusalError) -> dict[str, Any]:
    problems = [problem._asdict() for problem in refused.problems]
    return {"msg": str(refused).removeprefix("task: "), "problems": problems, "error": _own_error("Refused", refused)}
