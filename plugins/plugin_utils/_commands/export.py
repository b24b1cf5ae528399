# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps that read a balancer and write rules files: an export, and the first half of a migration."""

from __future__ import annotations

import codecs
import os
import re
from contextlib import suppress

from ...module_utils._config.site import ListenerSelector, Site
from ...module_utils._config.values import is_false
from ...module_utils._http.errors import CloudError, ErrorKind
from ...module_utils._model.files import read_text
from ...module_utils._model.listeners import Balancer, Listener, ListenerRef
from ...module_utils._model.problems import TASK, Findings, listing, refusal
from ...module_utils._model.rules import Settings
from ...module_utils._model.secret_values import holds_private_key
from ...module_utils._plan.export import ListenerExport, bound_ids, certificates_of, export_listener
from ...module_utils._site.clouds import read_listeners, recall_holds
from ...module_utils._site.resolve import DEFAULT_PROVIDER, group_files, select_listeners
from ...module_utils._tasks.info import InfoOperation, balancer_view
from ...module_utils._tasks.operation import WEIGHTS_FILE
from ...module_utils._tasks.results import Result, notes_of
from .._connection import provider_named
from .._convert.balancer import TargetOptions, convert_balancer, mark_mutual_tls, mark_other_servers
from .._convert.convert import convert
from .._export.export import Earlier, export_file, export_folder, has_files
from .._export.masking import holds_secret, masked_texts
from .._export.variables import Variables
from .connection import connected, connected_to_target, task_params
from .context import Context
from .results import replace_file
from .site import site_hint


class _Source:
    """What is read, and where it goes: a file for each listener into a folder, or one listener into a file."""

    def __init__(self, context: Context, migrates: bool) -> None:
        self.context = context
        self.path, *others = context.sources()
        if others:
            raise refusal("forward_rules_src", "names several paths. Give the one to write.")
        self.to_folder = os.path.isdir(self.path) or str(context.variables["src"]).endswith(os.sep)
        self.findings = Findings(strict=False)
        site = (
            Site.read(self.path, self.findings, **context.environment)
            if has_files(self.path)
            else Site([], self.findings)
        )
        self.findings.raise_errors()
        self.findings.warnings.clear()  # those of reading are for check and plan
        self.earlier = Earlier(
            site, Variables(site.environment.variables is not None, self.findings), is_replaced=migrates
        )
        # The files of a migration speak of the target.
        self.site = Site([], Findings()) if migrates else site
        stated = self._stated_selector()
        self.provider = context.variables.get("provider") or stated.provider or DEFAULT_PROVIDER
        self.options: Settings = {
            name: getattr(stated, name) for name in ListenerSelector._fields[1:3] if getattr(stated, name)
        }
        chosen = context.chosen("load_balancer", "listener", "weights_file", "wait_timeout")
        self.options |= connected(context, self.provider, f"{self.provider}_forward_rule_info", chosen)
        self.region = self._stated_region()
        self.options |= {"region": self.region} if self.region else {}
        if "listener" not in self.options and not os.path.exists(self.path):
            self.to_folder |= not self.path.lower().endswith((".yml", ".yaml", ".json"))

    def _stated_region(self) -> str:
        """Return the region that the balancer's files state. The connection's picks among several."""
        wanted = ListenerSelector(self.provider, str(self.options.get("load_balancer", "")))
        regions = {one.region for one in group_files(self.site, ListenerSelector()) if one.fits(wanted)}
        if len(regions) > 1 and not (regions := regions & {self.options.get("region")}):
            raise refusal(
                "forward_rules_connection", "must name the region, since the files have this balancer in several."
            )
        return regions.pop() if regions else ""

    def _stated_selector(self) -> ListenerSelector:
        """Return what the files that are there agree on. A folder stands for all of its balancer's listeners."""
        parts = [set(values) for values in zip(*group_files(self.site, ListenerSelector()), strict=True)]
        selector = ListenerSelector(*(values.pop() if len(values) == 1 else "" for values in parts))
        return selector._replace(listener="") if self.to_folder else selector

    def read(self, verb: str, with_settings: bool) -> tuple[list[ListenerExport], Result]:
        """Read the listeners. Also returns them as the info modules describe them."""
        self.context.require(self.options, "load_balancer")
        if "listener" not in self.options and not self.to_folder:
            way_out = f"To {verb} every listener, make forward_rules_src a folder."
            raise refusal("", f"Set forward_rules_listener, or give listener in module_defaults. {way_out}")
        info = InfoOperation(provider_named(self.provider))
        info.load(task_params(self.context, info, self.options))
        info.site_hint = site_hint(self.context, (file.sections for file in self.site.files))
        where, weights_file = info.read(info.selectors), info.read_files([WEIGHTS_FILE]).get("weights_file")
        with info.connected(where) as (adapter, balancer, every_ref):
            refs = select_listeners(balancer, every_ref, where.get("listener"))
            try:
                listeners = read_listeners(adapter, refs, with_settings)
            except CloudError as error:
                # A migration that cannot see the listeners could drop their mutual TLS.
                if error.kind is not ErrorKind.DENIED or not with_settings or verb == "migrate":
                    raise
                listeners, with_settings = read_listeners(adapter, refs), False
                cause = "these keys cannot read listeners with their certificates"
                info.findings.warn(TASK, (), f"Only rules are exported, since {cause}: {error}")
        recall_holds(adapter, listeners, weights_file)
        result = info.result(listeners, {})
        if with_settings:
            result["load_balancer"] = balancer_view(info.dialect, balancer, listeners)
        if with_settings and verb == "export":
            _warn_of_unread_certificates(listeners, info.findings)
        return [export_listener(info.dialect, one) for one in listeners], result | {"notes": notes_of(info.findings)}


def export(context: Context) -> Result:
    """Write the live rules into files, and keep each earlier file beside the new one."""
    source = _Source(context, migrates=False)
    listeners, info = source.read("export", source.to_folder or any(file.listener for file in source.site.files))
    if source.to_folder:
        texts = export_folder(
            source.provider, str(source.options["load_balancer"]), listeners, source.path, source.earlier, source.region
        )
    else:
        texts = {
            source.path: export_file(listeners[0].rules, source.provider, source.path, source.earlier, listeners[0])
        }
    info["notes"] += notes_of(source.findings)
    written = write_files(context, texts, source.path if source.to_folder else None)
    state = "Would export to" if context.check_mode else "Exported to"
    return info | written | {"last_line": f"{state if written['changed'] else 'Nothing differs from'} {source.path}"}


def migrate(context: Context) -> Result:
    """Convert the live rules for the target, and write them into files."""
    source, variables = _Source(context, migrates=True), context.variables
    target = variables.get("target_provider", "clb")
    _check_migration(source, target)
    listeners, info = source.read("migrate", with_settings=True)
    options = {name: variables.get(f"target_{name}") for name in ("backends", "max_rules", "default_domain")}
    if source.to_folder:
        tls = {name: variables.get(f"target_{name}") for name in ("certificates", "client_ca")}
        with context.in_folder():
            conversion = convert_balancer(
                listeners, source.provider, target, TargetOptions(**options, **tls), source.path
            )
        name = str(variables["target_load_balancer"])
        texts = export_folder(
            target, name, [_converted(one, name) for one in conversion["listeners"]], source.path, source.earlier
        )
    else:
        # What becomes of mutual TLS is judged for the listener as a whole.
        rules = [{name: value for name, value in rule.items() if name != "client_ca"} for rule in listeners[0].rules]
        conversion = convert(rules, source.provider, target, **options)
        conversion = mark_mutual_tls(conversion, listeners[0], variables.get("target_client_ca"))
        texts = {source.path: export_file(conversion["rules"], target, source.path, source.earlier)}
    written = write_files(context, texts, source.path if source.to_folder else None)
    return info | written | {"conversion": mark_other_servers(conversion, listeners)}


def _check_migration(source: _Source, target: str) -> None:
    """Require the target to be named. Module_defaults may name the source."""
    variables = source.context.variables
    if source.to_folder and ("listener" in source.options or "target_listener" in variables):
        way_out = "Give a file, or name no listener at either end to move the whole load balancer."
        raise refusal("forward_rules_src", f"is a folder, but a listener is named. {way_out}")
    needed = ["target_load_balancer", *(["target_listener"] if "listener" in source.options else [])]
    if not variables.keys() >= set(needed):
        raise refusal("", f"Set {' and '.join(f'forward_rules_{name}' for name in needed)}.")
    # A fault in the target's connection is refused before any file is written.
    connected_to_target(source.context, target, f"{target}_forward_rule", {})
    for name in ("target_certificates", "target_client_ca"):
        if name in variables and not source.to_folder and not is_false(variables[name]):
            way_out = "For one listener, create the target with the listener module, and unset this."
            raise refusal(f"forward_rules_{name}", f"is for a whole load balancer. {way_out}")


def _converted(converted: Settings, balancer: str) -> ListenerExport:
    """Describe a converted listener. It has no id or name yet, so it goes by its port."""
    mapping = converted["listener"]
    ref = ListenerRef(Balancer(balancer, balancer), str(mapping["port"]), "", mapping["port"], mapping["protocol"])
    return ListenerExport(ref, converted["rules"], mapping, is_converted=True)


def _warn_of_unread_certificates(listeners: list[Listener], findings: Findings) -> None:
    bound = (one for listener in listeners for one in certificates_of(listener, bound_ids(listener)))
    if unread := sorted({one.id for one in bound if not one.expires}):
        advice = "If these keys may not read certificates, apply and drift need others for a file that names them."
        findings.warn(TASK, (), f"Of the certificates {listing(unread)}, only the ids could be read. {advice}")


def write_files(context: Context, texts: dict[str, str], folder: str | None) -> Result:
    """Write what differs, and keep each earlier file beside the new one."""
    diffs = []
    if folder and not context.check_mode:
        with suppress(OSError):  # the write says what is wrong
            os.makedirs(folder, exist_ok=True)
    for path, text in texts.items():
        earlier = _text_in(path)
        if earlier == text:
            continue
        diffs.append(_diff(path, earlier or "", text))
        if not context.check_mode:
            mark = "\ufeff" if earlier is not None and _has_byte_order_mark(path) else ""
            replace_file(
                path, mark + text, keep_earlier=True, is_secret=holds_secret(text) or holds_secret(earlier or "")
            )
    return {"changed": bool(diffs), "files": [diff["after_header"] for diff in diffs], "diff": diffs}


def _has_byte_order_mark(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(3).startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def _text_in(path: str) -> str | None:
    try:
        return read_text(path, errors="replace") if os.path.isfile(path) else None
    except OSError as error:
        raise refusal("", f"{path} cannot be read: {error.strerror}. Give another path.") from None


def _diff(path: str, before: str, after: str) -> Settings:
    # A long text is written over several lines, which end in a backslash.
    if holds_private_key(re.sub(r"\\\r?\n\s*\\?", "", before + after)):
        before, after = "", "(not shown, since the file holds a private key)\n"
    before, after = masked_texts(before, after)
    return {"before_header": path, "after_header": path, "before": before, "after": after}
