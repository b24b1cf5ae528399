#!/usr/bin/env python
# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Run the sandbox from the command line; see --help."""

from __future__ import annotations

import sys

if __name__ == "__main__":
    # Set before the import, so that nothing is written into an installed collection.
    sys.dont_write_bytecode = True
    from l7lb_sandbox.cli import main

    sys.exit(main())
