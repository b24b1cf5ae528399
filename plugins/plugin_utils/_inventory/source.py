# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What an inventory file asks for, and the service's answer."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Collection, Iterator

from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ...module_utils._config.values import SetOf, Text
from ...module_utils._http.errors import CloudError, SetupError
from ...module_utils._model.listeners import Balancer, Listener
from ...module_utils._model.problems import TASK, Findings, listing, nearest, refusal, shown
from ...module_utils._model.rules import CREATE_FAILED, HOST_OPTIONS, Settings
from ...module_utils._model.settings import Setting
from ...module_utils._site.clouds import Clouds, read_listeners, recall_holds
from ...module_utils._site.resolve import listeners_named, side_by_side
from ...module_utils._store.choice import names_a_folder
from ...module_utils._tasks.info import InfoOperation
from ...module_utils._tasks.operation import WEIGHTS_FILE
from ...module_utils._tasks.results import notes_of
from .._connection import connection_options, provider_named

_BALANCERS = Setting("load_balancer", SetOf(Text(), may_be_empty=False), ("load_balancer_id",))
_SELECTORS = ("load_balancer", "load_balancer_id", "listener", "listener_id", "weights_file")
# The environment's variables that say which account and region are meant, and those among them that are secret.
_LOCATING = re.compile("TENCENTCLOUD_|TCCLI_|TKE_|UCLOUD_|L7LB_(METADATA_)?ENDPOINT|L7LB_STORE")
_SECRET = re.compile("SECRET|KEY|TOKEN|EXTERNAL_ID")


class InventorySource:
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
            is_path = (
                name == "weights_file"
                or spec.get(name, {}).get("type") == "path"
                or (name == "store" and names_a_folder(str(value)))
            )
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

    def read(self) -> Settings:
        """Return every 'bindings' entry, the 'listener_ids' that were asked for, and 'notes', as JSON for the cache."""
        operation = InfoOperation(provider_named(self.provider))
        operation.load(self._params)
        where = operation.read([_BALANCERS, Setting("listener", Text(), ("listener_id",))])
        weights_file = operation.read_files([WEIGHTS_FILE]).get("weights_file")
        try:
            with operation.clouds() as clouds:
                listeners = _read_balancers(clouds, self.provider, where.get("load_balancer"), weights_file)
        except (SetupError, CloudError) as error:
            raise refusal("", str(error)) from None
        refs = [listener.ref for listener in listeners]
        selected = listeners_named(refs, where["listener"]) if "listener" in where else refs
        if "listener" in where and not selected:
            message = f"none has the id, port or name {shown(where['listener'])}. There are: {listing(refs) or 'none'}."
            raise refusal("listener", message)
        findings = operation.findings
        bindings = [binding for listener in listeners for binding in bindings_of(listener, findings)]
        return {"bindings": bindings, "listener_ids": [ref.id for ref in selected], "notes": notes_of(findings)}


def _read_balancers(clouds: Clouds, provider: str, names: list[str] | None, weights_file: str | None) -> list[Listener]:
    """Read every listener of the balancers, since a drain must cover those not asked for too."""

    def read(balancer: Balancer) -> list[Listener]:
        adapter = clouds.adapter(provider, balancer)
        listeners = read_listeners(adapter, clouds.listeners(provider, balancer))
        recall_holds(adapter, listeners, weights_file)
        return [listener.unblocked or listener for listener in listeners]

    found = [clouds.balancer(provider, name) for name in names] if names else clouds.balancers(provider, "")
    return [one for listeners in side_by_side(read, list({one.id: one for one in found}.values())) for one in listeners]


def bindings_of(listener: Listener, findings: Findings) -> Iterator[Settings]:
    """Yield an entry for each backend of each rule."""
    ref = listener.ref
    where = {
        "load_balancer_id": ref.balancer.id,
        "load_balancer": ref.balancer.name,
        "listener_id": ref.id,
        "listener": ref.port,
    }
    for rule in sorted(listener.every_rule(), key=lambda rule: rule.key):
        if rule.status == CREATE_FAILED:
            continue
        for address, backend in sorted(rule.backends.items()):
            if address.option not in HOST_OPTIONS:
                findings.warn(TASK, (), f"{address.host} on {ref} names no host, and is left out.")
                continue
            yield {
                **where,
                **rule.key.view(),
                **({"other_domains": rule.other_domains} if rule.other_domains else {}),
                "instance_id": address.host if address.option == "instance_id" else None,
                "ip": address.host if address.option == "ip" else backend.ip or None,
                "port": address.port,
                "weight": backend.weight,
                "saved_weight": backend.saved_weight,
                **({"colocated": True} if backend.details.get("colocated") else {}),
                "in_rotation": backend.in_rotation,
                "health": backend.health,
            }
