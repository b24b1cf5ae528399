# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The steps that the roles' tasks can name."""

from __future__ import annotations

from collections.abc import Callable

from ...module_utils._model.problems import RefusalError
from ...module_utils._operations.operation import Result
from .check import check
from .context import Context
from .drain import let_connections_finish, set_state
from .export import Export
from .import_nginx import import_nginx
from .listeners import ModuleFailedError
from .results import refused
from .rollback import Rollback
from .shift import Shift
from .status import status
from .sync import Sync


def _verify(context: Context) -> Result:
    # Ansible compiles a collection's code anew in each task, and no other step has a use for the probes.
    from .verify import verify

    return verify(context)


_STEPS: dict[str, Callable[[Context], Result]] = {
    "check": check,
    "read": lambda context: Export(context).read(),
    "convert": lambda context: Export(context).convert(),
    "write": lambda context: Export(context).write(),
    "import_nginx": import_nginx,
    "plan": lambda context: Sync(context).plan(),
    "apply": lambda context: Sync(context).apply(),
    "plan_rollback": lambda context: Rollback(context).plan(),
    "roll_back": lambda context: Rollback(context).apply(),
    "drift": lambda context: Sync(context).drift(),
    "status": status,
    "plan_shift": lambda context: Shift(context).plan_steps(),
    "shift": lambda context: Shift(context).move(),
    "watch_shift": lambda context: Shift(context).watch(),
    "shift_back": lambda context: Shift(context).go_back(),
    "verify": _verify,
    "set_state": set_state,
    "let_connections_finish": let_connections_finish,
}


def run_step(name: str, context: Context) -> Result:
    try:
        return _STEPS[name](context)
    except RefusalError as error:
        return refused(error)
    except ModuleFailedError as error:
        return error.result
