# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The status action: what serves now, with the trouble first. It only reads."""

from __future__ import annotations

from datetime import datetime, timezone

from ...module_utils._input.pools import read_pools
from ...module_utils._input.values import Integer
from ...module_utils._model.problems import TASK, Findings, listing, refusal, shown
from ...module_utils._model.rules import Settings
from ...module_utils._operations.operation import Result
from .context import Context
from .status_judging import ERROR, WARNING, Judge
from .status_reading import Reader
from .status_text import status_text, trouble_line, verdict

_DAYS = Integer((0, 36500))
_USUAL_DAYS = 14


def status(context: Context) -> Result:
    """Trouble does not fail the step, since Ansible would then print all of the result below the text."""
    days = context.variables.get("certificate_days", _USUAL_DAYS)
    if not _DAYS.accepts(days):
        message = f"must be a whole number of days, not {shown(days)}. With 0, only an expired certificate fails."
        raise refusal("forward_rules_certificate_days", message)
    reader, now = Reader(context), datetime.now(timezone.utc)
    nowhere = dict.fromkeys(("provider", "load_balancer", "listener"))
    trouble: list[Settings] = [{"level": WARNING, **nowhere, "message": text, "rules": []} for text in reader.warnings]
    balancers = []
    for reading in reader.read():
        given = read_pools(reader.options(reading.provider).get("pools"), TASK.at("pools"), Findings())
        judge = Judge(reading, (reader.site.pools if reader.site else {}) | given, _DAYS.parse(days), now)
        balancers.append(judge.balancer())
        trouble += judge.trouble
    # What concerns a whole balancer or listener comes before its rules, and many rules before few.
    trouble.sort(key=lambda entry: (entry["level"] != ERROR, bool(entry["rules"]), -len(entry["rules"])))
    context.show_line(status_text(trouble, balancers))
    errors = [trouble_line(entry) for entry in trouble if entry["level"] == ERROR]
    # The last thing on the screen, when the top of a long tree has scrolled away.
    summary = verdict(trouble, balancers) + (f" First: {listing(errors, 1)}" if errors else "")
    return {"changed": False, "msg": summary, "errors": len(errors), "trouble": trouble, "load_balancers": balancers}
