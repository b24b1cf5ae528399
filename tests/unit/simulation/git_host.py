# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The store's branch in memory, since starting git for each call is too slow for thousands of histories."""

from __future__ import annotations

import hashlib

from ansible_collections.l7lb.cloud.plugins.module_utils._store.git.repository import Repository

# What becomes of a push. One that is slow lands late, and one whose answer is slow lands at once.
REFUSED, LOST, SLOW, SLOW_ANSWER = "refused", "lost", "slow", "slow answer"


class GitHost:
    """The remote. 'wait' lets a number of seconds pass, and 'on_push' hears of each push."""

    def __init__(self, wait=lambda _seconds: None, on_push=lambda _text: None):
        self.wait, self.on_push = wait, on_push
        self.tip = ""
        # Each commit's object ids by path, and each object's text.
        self.commits, self.objects = {"": {}}, {}
        # For the next pushes.
        self.faults = []

    def repository(self, remote, folder):
        return MemoryRepository(remote, folder, self)

    def files(self):
        return {path: self.objects[object_id] for path, object_id in self.commits[self.tip].items()}

    def commit(self, files):
        tree = dict(self.commits[self.tip])
        for path, text in files.items():
            tree.pop(path, None)
            if text is not None:
                content = text.encode()
                tree[path] = hashlib.sha1(b"blob %d\0%s" % (len(content), content)).hexdigest()
                self.objects[tree[path]] = text
        self.tip = f"commit-{len(self.commits)}"
        self.commits[self.tip] = tree
        return self.tip


class MemoryRepository(Repository):
    """Replaces each method that starts git."""

    def __init__(self, remote, folder, host):
        super().__init__(remote, folder)
        self._host = host

    def fetch(self):
        tip = self._host.tip
        self._host.wait(0.1)
        self._move_to(tip)

    def names_in(self, folder):
        return sorted({path.split("/")[0] for path in self.files_in(folder)})

    def files_in(self, folder):
        tree = self._host.commits[self.tip or ""]
        return {path.removeprefix(f"{folder}/"): one for path, one in tree.items() if path.startswith(f"{folder}/")}

    def texts(self, object_ids):
        return {one: self._host.objects[one] for one in object_ids}

    def push(self, files, subject):
        host = self._host
        fault = host.faults.pop(0) if host.faults else None
        host.wait(25 if fault == SLOW else 0.1)
        if fault != REFUSED and host.tip != self.tip:
            return "stale info."
        host.on_push(subject.split()[0] + (f": {fault}" if fault else ""))
        commit = None if fault == REFUSED else host.commit(files)
        host.wait(25 if fault == SLOW_ANSWER else 0.1)
        if fault in (REFUSED, LOST):
            return "the remote end hung up."
        self._move_to(commit)
        return ""
