# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Run ansible-test on a throw-away copy of the collection, and fail if it tested nothing.

ansible-test works only in a real ansible_collections/l7lb/cloud directory, and exits 0 when it skips everything.
The Makefile calls this script with the virtual environment's programs on PATH.
"""

from __future__ import annotations

import argparse
import ast
import fcntl
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parent.parent

# ansible-test keeps the sanity tests' virtual environments under $HOME. With a home of their own they outlive the
# copy, and the files written there for pip cannot replace the user's.
SANITY_HOME = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "l7lb.cloud" / "sanity"

# ansible-test downloads a get-pip script from Ansible's server unless it has one cached. This stand-in needs only
# a package index. The versions are those that ansible-core 2.16-2.17, 2.18-2.19 and 2.20-2.22 ask for.
GET_PIP_VERSIONS = ("23_1_2", "24_2", "25_2")
GET_PIP = f"""\
import subprocess, sys
arguments = [argument for argument in sys.argv[1:] if argument not in ("--no-setuptools", "--no-wheel")]
sys.exit(subprocess.call([{sys.executable!r}, "-m", "pip", "--python", sys.executable, "install", *arguments]))
"""

# Sanity's checks import each file afresh, with all that it needs, so they gain from the tests' cache of compiled code.
# ansible-test passes on no variable of ours. Its collections path is the throw-away folder, which will do for a cache.
STARTUP = ROOT / "tests/unit/support/startup/sitecustomize.py"
STARTUP_HOOK = (
    'import os; os.environ["L7LB_TEST_CACHE"] = os.environ.get("ANSIBLE_COLLECTIONS_PATH", ""); import l7lb_startup\n'
)


def copy_collection(copy: Path) -> None:
    """Copy what git tracks or would track; without git, all but the hidden files and caches."""
    if not (ROOT / ".git").exists():
        shutil.copytree(ROOT, copy, symlinks=True, ignore=shutil.ignore_patterns(".*", "__pycache__"))
        return
    listing = subprocess.check_output(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], cwd=ROOT)
    for name in set(os.fsdecode(listing).split("\0")):
        if name and os.path.lexists(ROOT / name):  # git still lists a deleted file until the deletion is staged
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, copy / name, follow_symlinks=False)


def pip_configuration() -> str:
    """Return the user's pip settings as one file, including the PIP_* variables, which ansible-test drops."""
    listing = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
    settings = {}
    for section in ("global.", "install.", ":env:."):  # weakest first
        for line in listing.splitlines():
            if line.startswith(section):
                name, value = line.removeprefix(section).split("=", 1)
                settings[name] = ast.literal_eval(value).replace("\n", " ")
    return "[global]\n" + "".join(f"{name} = {value}\n" for name, value in settings.items())


def install_startup() -> None:
    """Have the Python of each sanity environment run STARTUP as it starts."""
    for packages in SANITY_HOME.glob(".ansible/test/venv/*/*/*/lib/python*/site-packages"):
        shutil.copyfile(STARTUP, packages / "l7lb_startup.py")
        (packages / "l7lb_startup.pth").write_text(STARTUP_HOOK, encoding="utf-8")


def prime_sanity(command: list[str], copy: Path, environment: dict[str, str]) -> None:
    """Build any missing sanity environments, one run at a time."""
    SANITY_HOME.mkdir(mode=0o700, parents=True, exist_ok=True)
    files = {SANITY_HOME / f".ansible/test/cache/get_pip_{version}.py": GET_PIP for version in GET_PIP_VERSIONS}
    files[SANITY_HOME / ".config/pip/pip.conf"] = pip_configuration()
    with (SANITY_HOME / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            for path, text in files.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text, encoding="utf-8")
            subprocess.run([*command, "--prime-venvs"], cwd=copy, env=environment, check=True)
            install_startup()
        finally:
            for path in files:  # an index URL can hold a password
                path.unlink(missing_ok=True)


def count_tests(suite: str, output: Path) -> int:
    """Count the tests that ran, from the reports that ansible-test left."""
    if suite == "integration":
        return sum(len(json.loads(report.read_bytes())["targets"]) for report in output.glob("data/integration-*.json"))
    cases = (case for report in output.glob("junit/*.xml") for case in ElementTree.parse(report).iter("testcase"))
    return sum(case.find("skipped") is None for case in cases)


def run_suite(suite: str, arguments: list[str], copy: Path) -> int:
    """Run one of ansible-test's suites and return the number of tests that ran."""
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    command = ["ansible-test", suite, "--local", "--python", python, *arguments]
    environment = dict(os.environ)
    if suite == "sanity":
        command.append("--junit")
        environment["HOME"] = str(SANITY_HOME)
        prime_sanity(command, copy, environment)
    subprocess.run(command, cwd=copy, env=environment, check=True)
    return count_tests(suite, copy / "tests" / "output")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["sanity", "units", "integration"])
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to ansible-test")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="l7lb-") as directory:
        copy = Path(directory, "ansible_collections", "l7lb", "cloud")
        copy_collection(copy)
        try:
            count = run_suite(options.suite, options.arguments, copy)
        except subprocess.CalledProcessError as error:
            sys.exit(error.returncode)
    if not count:
        sys.exit(f"ERROR: ansible-test {options.suite} ran no test.")
    print(f"ansible-test {options.suite}: ran {count}, none failed.")


if __name__ == "__main__":
    main()
