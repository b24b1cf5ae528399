# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What an inventory file asks for, and the service's answer."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Collection

from ansible.module_utils.basic import missing_required_lib
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ...module_utils._client.transport import HAS_REQUESTS
from ...module_utils._model.problems import listing, nearest, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._operations.bindings import BindingsOperation
from ...module_utils._operations.operation import Result
from .._connection import connection_options, provider_named

_SELECTORS = ("load_balancer", "load_balancer_id", "listener", "listener_id", "weights_file")
# The environment's variables that say which account and region are meant, and those among them that are secret.
_LOCATING = re.compile("TENCENTCLOUD_|TCCLI_|TKE_|UCLOUD_|L7LB_(METADATA_)?ENDPOINT")
_SECRET = re.compile("SECRET|KEY|TOKEN|EXTERNAL_ID")


class Source:
    """One inventory file's provider, connection and selection. 'others' are the options that the plugin reads itself."""

    def __init__(self, given: Settings, folder: str, others: Collection[str]) -> None:
        given = {name: value for name, value in given.items() if value is not None}
        self.provider = given.pop("provider", "bmlb")
        spec = connection_options(self.provider)
        known = [*spec, *_SELECTORS]
        for name in given:
            if name not in known:
                hint = nearest(name, [*known, *others]) or f" It takes {listing(known, 50)}."
                raise refusal(name, f"is not an option with provider {self.provider}.{hint}")
        for name, value in given.items():
            is_path = name == "weights_file" or spec.get(name, {}).get("type") == "path"
            if is_path and isinstance(value, str) and value.strip():
                given[name] = os.path.join(folder, os.path.expanduser(os.path.expandvars(value)))
            elif name.startswith("load_balancer") and not isinstance(value, list):
                given[name] = [value]
        checked = ArgumentSpecValidator(spec).validate({name: given[name] for name in spec if name in given})
        if checked.error_messages:
            raise refusal("", " ".join(checked.error_messages))
        self._params = given | checked.validated_parameters
        self.weights_file = str(given.get("weights_file", "")).strip()
        # All that may leave this object: the options that were given and are not secret.
        self.connection = {name: self._params[name] for name in spec if name in given and not spec[name].get("no_log")}

    def fingerprint(self) -> str:
        """Differs if the answer may, so that a cache never passes off one region's hosts as another's."""
        located = {name: value for name, value in os.environ.items() if _LOCATING.match(name)}
        public = {name: value for name, value in located.items() if not _SECRET.search(name)}
        asked = [self.provider, self.connection, [self._params.get(name) for name in _SELECTORS], public]
        return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()[:16]

    def read(self) -> Result:
        if not HAS_REQUESTS:
            raise refusal("", missing_required_lib("requests"))
        result = BindingsOperation(provider_named(self.provider)).run(self._params, check_mode=True)
        if "error" in result:
            raise refusal("", result["msg"])
        return result
