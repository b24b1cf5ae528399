# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The names of the assumptions are public, and those with two readings are the sandbox's options."""

from __future__ import annotations

import re
from pathlib import Path

from l7lb_sandbox.options import FLAGS, READINGS

PAGE = Path(__file__).resolve().parents[3] / "docs" / "assumptions.md"


def test_a_name_stands_once_per_provider_and_is_an_option_exactly_if_the_sandbox_plays_both_readings():
    sections = PAGE.read_text().split("\n## ")[1:]
    both, *of_providers = (re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE) for section in sections)
    assumed, options = [name for names in of_providers for name in names], {*READINGS, *FLAGS}
    assert both and len(of_providers) == 3 and all(of_providers)
    for names in of_providers:
        assert len({*both, *names}) == len(both) + len(names)
    assert set(both) <= options and not options.intersection(assumed)
