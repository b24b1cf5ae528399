# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Times the real ansible commands against a sandbox, and prints each figure beside its baseline."""

from __future__ import annotations

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import yaml

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "roles" / "sandbox" / "files"))

from l7lb_sandbox import Sandbox

REPEATS = 5


def fastest_environment(state):
    """Ansible at its quickest, for the baseline as for the work: bytecode kept, pipelining, and no discovery."""
    slowing = ("PYTHONDONTWRITEBYTECODE", "L7LB_FAST_START")
    environment = {name: value for name, value in os.environ.items() if name not in (*slowing, "L7LB_STORE")}
    environment["XDG_STATE_HOME"] = str(state)  # so the default store is the benchmark's own
    return environment | {"ANSIBLE_PIPELINING": "1", "ANSIBLE_PYTHON_INTERPRETER": sys.executable}


class Run(NamedTuple):
    seconds: float
    megabytes: float
    calls: list
    output: str

    @property
    def writes(self):
        return [call for call in self.calls if call["write"]]


def in_turns(*works):
    """The median of each work's runs, taken in turns so that all meet the same load."""
    turns = [[work() for work in works] for _turn in range(REPEATS)]
    return [
        runs[0]._replace(seconds=statistics.median(run.seconds for run in runs)) for runs in zip(*turns, strict=True)
    ]


class Bench:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.state = self.folder / "state"
        self.sandbox = Sandbox().start()
        self.missed = 0

    def seed(self, rules, provider="bmlb", **options):
        listener = {"name": "web", "port": 443, "protocol": "https", "rules": rules}
        balancer = {"provider": provider, "name": "shop", "listeners": [listener]}
        self.sandbox.reset({"load_balancers": [balancer]}, options)
        shutil.rmtree(self.state, ignore_errors=True)

    def save(self, name, content):
        path = self.folder / name
        path.write_text(json.dumps(content) if name.endswith(".json") else yaml.safe_dump(content, sort_keys=False))
        return str(path)

    def connection(self, api=3):
        endpoint = self.sandbox.url + ("/v2/index.php" if api == 2 else "")
        keys = {"secret_id": "sandbox-id", "secret_key": "sandbox-secret", "region": "ap-beijing"}
        return {"endpoint": endpoint, "load_balancer": "shop", "listener": 443, **keys}

    def command(self, *arguments):
        self.sandbox.calls.clear()
        usage = self.folder / "usage"
        # A small process in between, since a child's peak memory starts at that of the process that forked it.
        measured = [sys.executable, str(Path(__file__).with_name("measure.py")), str(usage), *arguments]
        finished = subprocess.run(
            measured,
            env=fastest_environment(self.state),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
        if finished.returncode:
            sys.exit(f"{' '.join(arguments)[:200]} failed:\n{finished.stdout[-2000:]}{finished.stderr[-2000:]}")
        return Run(*json.loads(usage.read_text()), list(self.sandbox.calls), finished.stdout)

    def ad_hoc(self, module, arguments, *flags):
        return self.command("ansible", "localhost", "-m", module, "-a", json.dumps(arguments), *flags)

    def task(self, *flags, api=3, **arguments):
        return self.ad_hoc("l7lb.cloud.bmlb_forward_rule", self.connection(api) | arguments, *flags)

    def beside_ping(self, work):
        return in_turns(work, lambda: self.ad_hoc("ansible.builtin.ping", {"data": "pong"}))

    def report(self, work, figure, baseline, target, met):
        self.missed += not met
        print(f"| {work} | {figure} | {baseline} | {target} | {'yes' if met else 'NO'} |", flush=True)

    def against_ping(self, title, work, most_pings, most_calls=0, most_megabytes=None):
        run, ping = self.beside_ping(work)
        ratio = run.seconds / ping.seconds
        figure = f"{run.seconds:.2f} s ({ratio:.2f}x), {run.megabytes:.0f} MB, {len(run.calls)} calls"
        target = f"{most_pings}x" + (f", {most_megabytes} MB, {most_calls} calls" if most_megabytes else "")
        small = not most_megabytes or (run.megabytes < most_megabytes and len(run.calls) <= most_calls)
        baseline = f"ping: {ping.seconds:.2f} s, {ping.megabytes:.0f} MB"
        self.report(title, figure, baseline, target, ratio <= most_pings and small and not run.writes)


def main(cases):
    chosen = sys.argv[1:] or list(cases)
    if unknown := set(chosen) - set(cases):
        sys.exit(f"no such case: {', '.join(unknown)}. There are: {', '.join(cases)}")
    version = subprocess.check_output(["ansible", "--version"], stdin=subprocess.DEVNULL, text=True).splitlines()[0]
    print(f"{time.strftime('%Y-%m-%d')}, {version}, Python {sys.version.split()[0]}, {os.cpu_count()} cores\n")
    print("| Work | Measured | Baseline | Target | Met |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder)
        try:
            for name in chosen:
                cases[name](bench)
        finally:
            bench.sandbox.stop()
    sys.exit(1 if bench.missed else 0)
