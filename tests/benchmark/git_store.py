# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Counts the round trips to a store in a bare git repository, from git's own trace."""

from __future__ import annotations

import os
import re
import subprocess
from unittest import mock

from harness import main


def git_store(bench):
    remote, trace = bench.folder / "store.git", bench.folder / "git-trace"
    subprocess.run(["git", "init", "--quiet", "--bare", str(remote)], check=True)
    backends = [{"instance_id": f"cpm-{number:08}", "port": 80} for number in (1, 2)]
    rule = {"domain": "shop.example.com", "url": "/"}
    bench.seed([rule | {"backends": backends}])

    def count(title, most, writes, module, **arguments):
        trace.write_text("")
        with mock.patch.dict(os.environ, GIT_TRACE=str(trace)):
            run = bench.ad_hoc(
                f"l7lb.cloud.{module}", bench.connection() | arguments | {"store": f"git+file://{remote}"}
            )
        trips = len(re.findall(r"built-in: git (?:fetch|push) ", trace.read_text()))
        met = 0 < trips <= most and len(run.writes) == writes
        bench.report(f"With a store in git, {title}", f"round trips: {trips}", "a folder: 0", most, met)

    count("a drain", 5, 1, "bmlb_backend", state="drained", **backends[0])
    count("a run that only reads", 1, 0, "bmlb_forward_rule", **rule)


if __name__ == "__main__":
    main({"git_store": git_store})
