# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""A process that outlives the sandbox to end its nginx and remove nginx's folder, which is its argument.

The sandbox holds its standard input, which therefore closes even if the sandbox is killed.
"""

from __future__ import annotations

import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path


def main() -> None:
    sys.stdin.readline()
    # An nginx that is just starting now cannot write its pid file, and gives up.
    folder = Path(sys.argv[1]).rename(sys.argv[1] + ".ended")
    for pid_file in folder.glob("*.pid"):
        with suppress(OSError, ValueError):
            os.kill(int(pid_file.read_bytes()), signal.SIGTERM)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
