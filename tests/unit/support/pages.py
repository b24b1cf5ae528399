# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Turns a page of the manual into a bash script that does what a reader would.

- A `yaml` block that starts with `# NAME` is saved as that file.
- An `sh` block is run. Each command must succeed, unless its line ends in `# fails`.
- The lines of a `text` or `diff` block must be in the output of the `sh` block before it. `...` stands for anything.
"""

from __future__ import annotations

import re
import sys
from pathlib import Path
from shlex import quote

from markdown_it import MarkdownIt

PREAMBLE = """set -euo pipefail
touch .output
trap 'exec >&3 2>&3; echo "Failed near line $LINENO, after this output:"; cat .output' ERR
exec 3>&1
"""


def blocks(page):
    """The language and the text of each fenced block."""
    return [(token.info, token.content) for token in MarkdownIt().parse(page) if token.type == "fence"]


def step(language, text):
    if language == "sh":
        commands = re.sub(r"^(.*?) +# fails$", r"if \1; then false; fi", text, flags=re.MULTILINE)
        return f"exec >.output 2>&1\n{commands}exec >&3 2>&3\n"
    if language in ("text", "diff"):
        parts = [part.strip() for line in text.splitlines() for part in line.split("...") if part.strip()]
        return "".join(f"grep -qF -- {quote(part)} .output\n" for part in parts)
    named = re.match(r"# (\S+)\n", text)
    if language == "yaml" and named:
        path = Path(named[1])
        return f"mkdir -p {quote(str(path.parent))}\nprintf %s {quote(text)} >{quote(str(path))}\n"
    raise ValueError(f"A reader could not follow this block:\n{text}")


def script(steps):
    return PREAMBLE + "".join(step(*block) for block in steps)


if __name__ == "__main__":
    print(script(blocks(Path(sys.argv[1]).read_text(encoding="utf-8"))))
