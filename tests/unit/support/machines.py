# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Machines that share a bare git repository, and no other file."""

from __future__ import annotations

import subprocess
from contextlib import contextmanager

import pytest


def git(*arguments, text=None):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    done = subprocess.run(
        ["git", *identity, *map(str, arguments)], input=text, capture_output=True, text=True, check=True
    )
    return done.stdout


class Team:
    """A bare repository, and a home and a lock folder for each machine that is named."""

    def __init__(self, folder):
        self.folder, self.remote = folder, folder / "edge.git"
        git("init", "-q", "--bare", "--initial-branch=main", self.remote)
        self.url = f"git+file://{self.remote}"

    def environment(self, machine):
        home = self.folder / machine
        (home / "locks").mkdir(parents=True, exist_ok=True)
        return {"HOME": str(home), "L7LB_LOCK_DIR": str(home / "locks"), "PWD": str(home)}

    @contextmanager
    def on(self, machine):
        with pytest.MonkeyPatch.context() as patch:
            for name, value in self.environment(machine).items():
                patch.setenv(name, value)
            yield self.folder / machine

    def log(self):
        """The store's commits with all their content, oldest first."""
        return git("-C", self.remote, "log", "--reverse", "--patch", "--format=%s", "l7lb-store")

    def hook(self, name, script):
        path = self.remote / "hooks" / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        return path
