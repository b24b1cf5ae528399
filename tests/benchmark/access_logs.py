# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Weighs a plan with large access logs. Times are CPU seconds of whole commands, Ansible's own start included."""

from __future__ import annotations

import gzip
import os
import re
import sys

from harness import main

MILLION = 1_000_000
LINE = (
    '{"__TIMESTAMP__":%d,"time_local":"01/Jul/2026:11:11:00 +0800","server_addr":"203.0.113.10","server_port":"443",'
    '"server_name":"%s","http_host":"%s","request":"GET %s?id=%d HTTP/1.1","uri":"%s","status":"200",'
    '"upstream_addr":"10.0.0.21:8080"}\n'
)
PARSE = "import json, sys\nfor line in open(sys.argv[1]): json.loads(line)"


def write_log(bench, name, lines, distinct):
    """Each line has a query of its own, and a path comes again only after all the others. One in 80 is under /app7/."""
    path = bench.folder / name
    with gzip.open(path, "wt", compresslevel=1) if name.endswith(".gz") else path.open("w") as file:
        for line in range(lines):
            number = line % distinct
            host, uri = f"site{number // 80 % 10}.example.com", f"/app{number % 80}/item/{number}"
            file.write(LINE % (1782875460000 + line, host, host, uri, line, uri))
    return str(path)


def seed(bench):
    """Ten domains, each with 90 prefixes and 5 regexes. Gives the file that adds a regex for /app7/ to each."""
    urls = [*(f"/app{n}/" for n in range(90)), *(rf"~^/v{n}/\d+$" for n in range(5))]
    domains = [f"site{n}.example.com" for n in range(10)]
    rules = [{"domain": domain, "url": url} for domain in domains for url in urls]
    bench.seed(rules)
    return bench.save("rules.json", rules + [{"domain": domain, "url": "~^/app7/"} for domain in domains])


def in_cpu_time(work):
    before = os.times()
    run = work()
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return run._replace(seconds=seconds)


def weigh(bench, src, log, lines):
    run = in_cpu_time(lambda: bench.task("--check", "--diff", src=src, access_log=log))
    assert re.search(f"in this log: {lines // 80:,} of {lines:,}", run.output), run.output[-2000:]
    return run


def access_logs(bench):
    src, log = seed(bench), write_log(bench, "access.json", MILLION, 100_000)
    parsing = in_cpu_time(lambda: bench.command(sys.executable, "-c", PARSE, log))
    run = weigh(bench, src, log, MILLION)
    ratio = run.seconds / parsing.seconds
    figure = f"{run.seconds:.1f} s ({ratio:.2f}x), {run.megabytes:.0f} MB"
    title, baseline = "Check run with a million log lines, 100,000 paths", f"`json.loads`: {parsing.seconds:.1f} s"
    bench.report(title, figure, baseline, "4x, 200 MB", ratio <= 4 and run.megabytes <= 200)
    os.remove(log)


def long_log(bench):
    src = seed(bench)
    short = weigh(bench, src, write_log(bench, "access.json.gz", MILLION, 100_000), MILLION)
    run = weigh(bench, src, write_log(bench, "access.json.gz", 10 * MILLION, 10 * MILLION), 10 * MILLION)
    figure, baseline = f"{run.seconds:.0f} s, {run.megabytes:.0f} MB", f"a million: {short.megabytes:.0f} MB"
    met = run.megabytes <= min(200, 1.1 * short.megabytes)
    bench.report(
        "Ten million gzipped log lines, every path distinct", figure, baseline, "the same memory, within 10%", met
    )


if __name__ == "__main__":
    main({"access_logs": access_logs, "long_log": long_log})
