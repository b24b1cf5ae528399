# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Keeps a plan in one comment of a merge request, and finds its id again after the merge. For GitHub and GitLab.

python review.py post ENVIRONMENT REPORT
python review.py plan-id ENVIRONMENT
"""

from __future__ import annotations

import json
import os
import re
import sys
from pathlib import Path
from typing import Any
from urllib.request import Request, urlopen

ON_GITLAB = "GITLAB_CI" in os.environ
MAX_PAGES = 20
# GitHub takes 65,536 characters.
MAX_LENGTH = 60_000


def call(method: str, path: str, body: str | None = None) -> Any:
    api = os.environ["CI_API_V4_URL" if ON_GITLAB else "GITHUB_API_URL"]
    headers = {"Authorization": f"Bearer {os.environ['REVIEW_TOKEN']}", "Content-Type": "application/json"}
    content = None if body is None else json.dumps({"body": body}).encode()
    with urlopen(Request(f"{api}/{path}", content, headers, method=method), timeout=60) as reply:
        return json.load(reply)


def project() -> str:
    return f"projects/{os.environ['CI_PROJECT_ID']}" if ON_GITLAB else f"repos/{os.environ['GITHUB_REPOSITORY']}"


def comments_of(number: object) -> str:
    return f"{project()}/merge_requests/{number}/notes" if ON_GITLAB else f"{project()}/issues/{number}/comments"


def own_comment(number: object, environment: str) -> Any:
    """Find this job's comment for an environment. Anyone can write one that looks the same, so the author counts."""
    author = call("GET", "user")["username"] if ON_GITLAB else "github-actions[bot]"
    for page in range(1, MAX_PAGES + 1):
        comments = call("GET", f"{comments_of(number)}?per_page=100&page={page}")
        for comment in comments:
            is_own = (comment["author"]["username"] if ON_GITLAB else comment["user"]["login"]) == author
            if is_own and comment["body"].startswith(f"<!-- l7lb {environment} "):
                return comment
        if len(comments) < 100:
            break
    return None


def post(environment: str, report: str) -> None:
    """Write or replace the comment. After a failure it names no plan, so that an earlier one is never applied."""
    number, data = os.environ["REVIEW_NUMBER"], Path(report).with_suffix(".json")
    result = json.loads(data.read_text(encoding="utf-8")) if data.exists() else {}
    plan = result["plan_id"] if result.get("outcome") in ("planned", "unchanged", "drifted") else "none"
    text = Path(report).read_text(encoding="utf-8") if result else "The check failed; see the job's log."
    body = f"<!-- l7lb {environment} {plan} -->\n# {environment}\n\n{text}"[:MAX_LENGTH]
    comment = own_comment(number, environment)
    if comment is None:
        call("POST", comments_of(number), body)
    elif ON_GITLAB:
        call("PUT", f"{comments_of(number)}/{comment['id']}", body)
    else:
        call("PATCH", f"{project()}/issues/comments/{comment['id']}", body)


def plan_id(environment: str) -> None:
    """Print the id of the plan that was reviewed for the commit that this job runs on."""
    if ON_GITLAB:
        requests = call("GET", f"{project()}/repository/commits/{os.environ['CI_COMMIT_SHA']}/merge_requests")
        merged = [one["iid"] for one in requests if one["state"] == "merged"]
    else:
        requests = call("GET", f"{project()}/commits/{os.environ['GITHUB_SHA']}/pulls")
        merged = [one["number"] for one in requests if one["merged_at"]]
    comment = own_comment(merged[0], environment) if merged else None
    found = comment and re.match(r"<!-- l7lb \S+ (plan-[0-9a-f]+) -->", comment["body"])
    if not found:
        sys.exit(f"This commit has no reviewed plan for {environment}. Change the site through a merge request.")
    sys.stdout.write(f"{found[1]}\n")


if __name__ == "__main__":
    if sys.argv[1:2] == ["post"]:
        post(*sys.argv[2:])
    else:
        plan_id(*sys.argv[2:])
