# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Runs an operation as an Ansible module: its argument spec, its parameters in, and its result out."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NoReturn

from ansible.module_utils.basic import AnsibleModule, missing_required_lib
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from .._config.scope import POLICY_SETTINGS, Policy
from .._config.values import Choice, ListOf, Record
from .._http.errors import SetupError
from .._http.transport import HAS_REQUESTS
from .._model.rules import Settings
from .._model.secret_values import HEADERS, holds_private_key, masked_settings
from .._model.settings import Setting
from .._providers.provider import Provider
from .._store.git.repository import without_password
from . import channel
from .operation import Operation
from .results import failure_result

Spec = dict[str, dict[str, Any]]

_CONNECTION: Spec = {
    "security_token": {"type": "str", "no_log": True},
    "region": {"type": "str"},
    "profile": {"type": "str"},
    "endpoint": {"type": "str"},
    "store": {"type": "str"},
    "validate_certs": {"type": "bool", "default": True},
    "ca_path": {"type": "path"},
    "timeout": {"type": "float", "default": 60},
    "wait_timeout": {"type": "float", "default": 300},
}


def connection_spec(provider: Provider) -> Spec:
    return {**provider.options, **_CONNECTION}


def settings_spec(settings: Iterable[Setting]) -> Spec:
    return {form.name: _option(form) for setting in settings for form in (setting, *setting.notations)}


def _option(setting: Setting) -> dict[str, Any]:
    option: dict[str, Any] = {"type": setting.kind.option_type, "required": setting.required}
    if setting in POLICY_SETTINGS:
        default = getattr(Policy(), setting.name)
        option["default"] = list(default) if isinstance(default, tuple) else default
    inner = setting.kind
    if isinstance(inner, ListOf):
        inner = inner.item
        option["elements"] = inner.option_type
    if isinstance(inner, Choice):
        option["choices"] = inner.choices
    if isinstance(inner, Record):
        option["options"] = settings_spec(inner.settings)
    if setting.name == "key":
        option["no_log"] = True
    elif setting.name == "key_file":
        option["no_log"] = False
    if setting.aliases:
        option["aliases"] = list(setting.aliases)
    return option


_MAX_WARNINGS = 25
_HIDDEN = "VALUE_SPECIFIED_IN_NO_LOG_PARAMETER"


class _Module(AnsibleModule):
    """Declares the documented options to Ansible's tools, and takes their values as they were typed.

    Ansible's own check stops at the first bad value, without its place, and lets an alias override its option.
    """

    def __init__(self, documented: Spec) -> None:
        self._omitted: list[str] = []
        self._unchecked: Spec = {}
        for name, option in documented.items():
            for spelling in (name, *option.get("aliases", ())):
                # A fallback runs only for an option that is omitted, which tells it from a null.
                fallback = self._omitted.append, [spelling]
                self._unchecked[spelling] = {"type": "raw", "no_log": option.get("no_log"), "fallback": fallback}
        super().__init__(argument_spec=documented, supports_check_mode=True)  # type: ignore[no-untyped-call]

    argument_spec = property(lambda self: self._unchecked, lambda _self, _documented: None)

    def log(self, msg: str, log_args: Any = None) -> None:
        """Ansible logs the parameters as it starts, before it could be told which parts are secret."""
        has_certificates = any(name in self.params for name in ("certificates", "client_ca"))
        if (
            has_certificates
            or HEADERS in str(msg)
            or without_password(str(msg)) != str(msg)
            or holds_private_key(str(msg))
        ):
            msg, log_args = "Invoked with parameters that may hold a secret", None
        super().log(msg, log_args)  # type: ignore[no-untyped-call]

    def fail_json(self, *arguments: Any, **result: Any) -> NoReturn:
        """Hide the secrets first. Ansible refuses an unknown option as it starts, and repeats all that were given."""
        self.params = _without_secrets(self.params)
        super().fail_json(*arguments, **result)

    def given(self) -> Settings:
        return {name: value for name, value in self.params.items() if name not in self._omitted}


def run_module(operation: Operation) -> None:
    connection = connection_spec(operation.provider)
    module = _Module(connection | settings_spec((*operation.selectors, *operation.settings())))
    params = module.given()
    module.params = _without_secrets(params)  # Ansible repeats these in the result
    checked = ArgumentSpecValidator(connection).validate(
        {name: params[name] for name in connection if params.get(name) is not None}
    )
    if checked.error_messages:
        module.fail_json(msg=" ".join(checked.error_messages))
    if not HAS_REQUESTS:
        module.fail_json(changed=False, notes=[], **failure_result(SetupError(missing_required_lib("requests"))))

    with channel.reporting(module._verbosity >= 3, module.no_log_values) as unsent:
        result = operation.run(params | checked.validated_parameters, module.check_mode)
    if unsent:
        result[channel.RESULT_KEY] = unsent

    if not module._diff:  # the name that Ansible documents, despite its underscore
        result.pop("diff", None)
    for warning in warnings_of(result):
        module.warn(warning)
    if "error" in result:
        module.fail_json(**result)
    module.exit_json(**result)


def warnings_of(result: Settings) -> list[str]:
    """List the first of a result's notes, to be shown as warnings."""
    notes = list(result.get("notes", ()))
    rest = len(notes) - _MAX_WARNINGS
    return notes[:_MAX_WARNINGS] + ([f"{rest} more warnings are in the result, under 'notes'."] if rest > 0 else [])


def _without_secrets(value: Any, option: str = "") -> Any:
    """Hide a secret wherever the user has put it. Ansible's no_log would hide only the right place."""
    if option == "key" or (option == HEADERS and value and not _are_plain_headers(value)):
        return _HIDDEN
    if option == "store" and isinstance(value, str):
        return without_password(value)
    if isinstance(value, dict):
        fields = masked_settings(value) if "value" in value else value
        return {name: _without_secrets(item, name) for name, item in fields.items()}
    if isinstance(value, list):
        return list(map(_without_secrets, value))
    # An ad-hoc command gives rules as text.
    return _HIDDEN if isinstance(value, str) and (holds_private_key(value) or HEADERS in value) else value


def _are_plain_headers(given: Any) -> bool:
    """Tell whether headers are written as documented, so that their secrets can be told from the rest."""
    names = {"name", "value", "from_header", "system"}
    return isinstance(given, list) and all(isinstance(one, dict) and {"name"} <= one.keys() <= names for one in given)
