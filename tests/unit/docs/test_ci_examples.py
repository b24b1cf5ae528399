# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The CI examples' script steps, run as a fresh runner would: against the sandbox, a bare repository and a mock of the host's API."""

from __future__ import annotations

import json
import os
import re
import shutil
import string
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import yaml

from ansible_collections.l7lb.cloud.tests.unit.support.machines import Team, git
from ansible_collections.l7lb.cloud.tests.unit.support.modules import ROOT, ansible_environment
from ansible_collections.l7lb.cloud.tests.unit.support.playbooks import save

EXAMPLES = ROOT / "playbooks/examples/ci"
BOT = "github-actions[bot]"


@pytest.fixture
def host():
    """One merged request, number 7, whose first comment is a stranger's forgery."""
    comments = [{"id": 1, "name": "stranger", "body": "<!-- l7lb staging plan-0 -->"}]

    class Api(BaseHTTPRequestHandler):
        def answer(self):
            path = self.path.partition("?")[0]
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
            if self.command == "POST":
                comments.append({"id": len(comments) + 1, "name": BOT} | body)
            elif self.command != "GET":
                comments[int(path.rpartition("/")[2]) - 1].update(body)
            content = [one | {"user": {"login": one["name"]}, "author": {"username": one["name"]}} for one in comments]
            if "/commits/" in path:
                content = [{"number": 7, "iid": 7, "merged_at": "then", "state": "merged"}]
            self.send_response(200 if self.headers["Authorization"] == "Bearer review-token" else 401)
            self.end_headers()
            self.wfile.write(json.dumps({"username": BOT} if path == "/user" else content).encode())

        do_GET = do_POST = do_PUT = do_PATCH = answer

        def log_message(self, *_arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Api) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", comments
        server.shutdown()


def github_job(name, given):
    """Yield each script of a job with its environment, and whether it runs after a failure."""
    workflow = yaml.safe_load((EXAMPLES / "github.yml").read_text())
    job = workflow["jobs"][name]
    named = given | {"environment": "staging", "run_id": given["RUN_ID"], "token": given["REVIEW_TOKEN"], "number": "7"}
    for step in job["steps"]:
        if "run" in step and step["name"] != "Install":
            variables = workflow["env"] | job["env"] | step.get("env", {})
            yield (
                step["run"],
                {
                    key: re.sub(r"\$\{\{ [\w.]*?(\w+) }}", lambda one: named[one[1]], value)
                    for key, value in variables.items()
                },
                "if" in step,
            )


def gitlab_job(name, given):
    pipeline = yaml.safe_load((EXAMPLES / "gitlab.yml").read_text())
    job = pipeline[name]
    variables = {
        key: string.Template(value).substitute(given)
        for key, value in (pipeline["variables"] | job.get("variables", {})).items()
    }
    for part in ("script", "after_script"):
        if part in job:
            yield (
                "\n".join(job[part]),
                given | variables | {"GITLAB_CI": "true", "SITE_ENV": "staging"},
                part == "after_script",
            )


@pytest.mark.slow
@pytest.mark.parametrize("scripts_of", [github_job, gitlab_job])
def test_a_change_is_reviewed_applied_watched_and_taken_back(start_cloud, tmp_path, host, scripts_of):
    cloud, team, (api, comments) = start_cloud("clb", real_time=True), Team(tmp_path), host
    cloud.seed([cloud.checked("a.staging.example", "/", [1])])
    before, author = cloud.snapshot(), tmp_path / "author"
    git("clone", "-q", team.remote, author)
    shutil.copytree(EXAMPLES, author / "ci")
    (author / "site/environments").mkdir(parents=True)
    save(author / "site/environments/staging.yml", {"variables": {"zone": "staging.example"}})

    def push(rules):
        save(author / "site/shop.yml", {"provider": "clb", "load_balancer": "shop", "listener": 443, "rules": rules})
        git("-C", author, "add", ".")
        git("-C", author, "commit", "-qm", "Change the site")
        git("-C", author, "push", "-q", "origin", "HEAD:main")

    keys = {
        f"{kind}_{name.upper()}": value
        for kind, mark in (("READ", "-readonly"), ("WRITE", ""))
        for name, value in cloud.keys(mark).items()
    }
    given = keys | {
        "L7LB_COLLECTION": "",
        "TENCENTCLOUD_REGION": "ap-beijing",
        "REVIEW_TOKEN": "review-token",
        "RUN_ID": "",
    }
    given |= {
        "STORE_TOKEN": "store-hush",
        "CI_SERVER_HOST": "git.invalid",
        "CI_PROJECT_PATH": "edge",
        "CI_MERGE_REQUEST_IID": "7",
    }
    runners = []

    def run(job):
        runners.append(f"runner-{len(runners)}")
        machine = team.environment(runners[-1])
        work = Path(machine["HOME"], "work")
        git("clone", "-q", "--depth=1", f"file://{team.remote}", work)
        # The host's address leads to the bare repository.
        (work.parent / ".gitconfig").write_text(
            f'[url "file://{tmp_path}/"]\ninsteadOf = https://oauth2:store-hush@git.invalid/\n'
        )
        of_host = dict.fromkeys(("GITHUB_API_URL", "CI_API_V4_URL"), api) | dict.fromkeys(
            ("GITHUB_SHA", "CI_COMMIT_SHA"), "c0ffee"
        )
        of_host |= {
            "GITHUB_REPOSITORY": "ops/edge",
            "CI_PROJECT_ID": "1",
            "L7LB_ENDPOINT": cloud.connection["endpoint"],
        }
        path, passed, output = f"{Path(sys.executable).parent}:{os.environ['PATH']}", True, ""
        for script, variables, always in scripts_of(job, given):
            if passed or always:
                environment = ansible_environment(**machine | of_host | variables, PATH=path)
                done = subprocess.run(
                    ["bash", "-ec", script],
                    cwd=work,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    text=True,
                    check=False,
                )
                passed, output = passed and not done.returncode, output + done.stdout + done.stderr
        assert "store-hush" not in output
        return passed, output

    push([{"domain": "a.${zone}", "url": "/", "sesion_expire": 60}])
    assert not run("plan")[0] and " none -->" in comments[1]["body"]
    push([{"domain": "a.${zone}", "url": "/", "session_expire": 60}])
    assert run("plan")[0] and len(comments) == 2 and "session_expire: 60" in comments[1]["body"] and cloud.writes == []
    passed, output = run("apply")
    assert passed and cloud.live()["a.staging.example", "/"]["session_expire"] == 60, output
    given["RUN_ID"] = re.search("run-[0-9a-f]{12}", output)[0]
    assert run("rollback")[0] and cloud.snapshot() == before
    passed, output = run("drift")
    assert not passed and "session_expire: 60" in output
