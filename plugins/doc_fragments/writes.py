# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The options of every module that writes."""

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  expect_plan:
    description: The RV(plan_id) of a check run that someone reviewed. Another plan is refused; an empty plan succeeds.
    type: str
  backup_file:
    description:
      - Before the first write, save the rules of each listener that changes here, as a JSON rules file. Nothing is saved in check mode.
      - An existing file is kept, and the backup gets a numbered name beside it.
      - A folder, a device, a pipe or a path that cannot be written is refused before any change, in check mode too.
    type: path
  log_file:
    description:
      - Append one JSON line for each write to this file, as soon as its outcome is known. It may be a device or a pipe.
      - A path that cannot be written is refused before any change, in check mode too.
    type: path
"""
