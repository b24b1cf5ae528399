# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The benchmark's cases. Name some as arguments to run only those."""

from __future__ import annotations

from harness import main


def listener(count, backends=0):
    """Full domains of 100 rules, each with every setting: 90 prefixes, 5 exact paths and 5 regexes."""
    rules = []
    for number in range(count):
        domain, path = f"site{number // 100}.example.com", number % 100
        url = f"/app{path}/" if path < 90 else f"=/page{path}" if path < 95 else rf"~^/v{path}/\d+/item{number}$"
        rule = {
            "domain": domain,
            "url": url if path else "/",
            "balance_mode": "wrr",
            "session_expire": 900,
            "health_check": True,
            "health_interval": 10,
            "healthy_threshold": 3,
            "unhealthy_threshold": 5,
            "health_codes": ["2xx", "3xx"],
            "health_path": "/ping",
            "health_domain": domain,
        }
        hosts = [{"instance_id": f"cpm-{(number + n) % 400:08}", "port": 8080, "weight": 10} for n in range(backends)]
        rules.append(rule | ({"backends": hosts} if hosts else {}))
    return rules


def no_change(bench):
    rules = listener(5000)
    bench.seed(rules)
    for api, kind, most_pings in ((3, "json", 3), (2, "json", 3), (3, "yaml", 5)):
        options = {"api": api, "src": bench.save(f"rules.{kind}", rules)}
        title = f"No change, 5,000 rules, {kind.upper()}, API {api}.0"
        bench.against_ping(title, lambda options=options: bench.task(**options), most_pings, 4, 300)


def no_change_with_backends(bench):
    rules = listener(5000, backends=4)
    bench.seed(rules)
    src = bench.save("rules.json", rules)
    bench.against_ping("No change, 5,000 rules with 4 backends each, JSON", lambda: bench.task(src=src), 4, 5, 400)


def median_no_change(bench, count):
    bench.seed(listener(count))
    src = bench.save("rules.json", listener(count))
    return bench.beside_ping(lambda: bench.task(src=src))[0]


def loop(bench):
    whole = median_no_change(bench, 500)
    tasks = [{"l7lb.cloud.bmlb_forward_rule": bench.connection() | rule} for rule in listener(500)]
    each = bench.command(
        "ansible-playbook", bench.save("loop.yml", [{"hosts": "localhost", "gather_facts": False, "tasks": tasks}])
    )
    ratio = each.seconds / whole.seconds
    figure = f"{whole.seconds:.2f} s ({ratio:.0f}x faster)"
    bench.report("No change, 500 rules", figure, f"a task per rule: {each.seconds:.0f} s", "100x faster", ratio >= 100)


def growth(bench):
    small, large = median_no_change(bench, 500), median_no_change(bench, 5000)
    time, memory = large.seconds / small.seconds, large.megabytes / small.megabytes
    figure, baseline = (
        f"time {time:.1f}x, memory {memory:.1f}x",
        f"500 rules: {small.seconds:.2f} s, {small.megabytes:.0f} MB",
    )
    bench.report("From 500 to 5,000 rules", figure, baseline, "10x", max(time, memory) <= 10)


def one_change(bench):
    rules = listener(5000)
    bench.seed(rules)
    rules[2501]["session_expire"] = 60
    src = bench.save("rules.json", rules)
    run = bench.task("--diff", src=src)
    again = bench.task("--diff", src=src)
    shown = sum(line.startswith("@@ ") for line in run.output.splitlines())
    figure = f"{len(run.writes)} write, {shown} rule in the diff, {run.seconds:.2f} s"
    met = (len(run.writes), shown) == (1, 1)
    bench.report(
        "One field changed among 5,000, with `--diff`",
        figure,
        f"no change: {again.seconds:.2f} s",
        "1 write, 1 rule",
        met,
    )


def create(bench):
    bench.seed([])
    rules = [rule | {"url": f"/app{number % 100}/"} for number, rule in enumerate(listener(5000))]
    run = bench.task(api=2, src=bench.save("rules.json", rules))
    created = len(bench.sandbox.state()["load_balancers"][0]["listeners"][0]["rules"])
    figure, met = f"{len(run.writes)} writes, {run.seconds:.1f} s", len(run.writes) <= 100 and created == 5000
    bench.report("Create 5,000 plain paths on API 2.0", figure, f"{created:,} rules created", "100 writes", met)


def paced(bench, title, **task):
    """A run of 40 writes whose cloud tasks take 2 s each, against their time and API 2.0's limit on calls."""
    run = bench.task(**task, batch_size=1)
    ratio = (run.calls[-1]["time"] - run.writes[0]["time"]) / (2 * len(run.writes))
    busiest = max(
        sum(other["action"] == call["action"] and 0 <= other["time"] - call["time"] < 60 for other in run.calls)
        for call in run.calls
    )
    figure, met = f"{ratio:.2f}x, at most {busiest} calls a minute per action", ratio <= 1.3 and busiest <= 100
    bench.report(title, figure, "the tasks: 80 s", "1.3x, 100 calls", met and len(run.writes) == 40)


def slow_tasks(bench):
    bench.seed([], task_seconds=2, rate_limit=100)
    paced(bench, "40 creates whose tasks take 2 s each", api=2, src=bench.save("rules.json", listener(40)))


def slow_updates(bench):
    """Each of these writes rests on a read of its own, and is judged again."""
    rules = listener(5000, backends=4)
    bench.seed(rules, task_seconds=2, rate_limit=100)
    for rule in rules[::125]:
        rule["session_expire"] = 60
    expect = [{"request": "site0.example.com/", "domain": "site0.example.com", "url": "/"}]
    src = bench.save("rules.json", {"rules": rules, "expect": expect})
    paced(bench, "40 updates whose tasks take 2 s each, among 5,000 rules with 4 backends", api=2, src=src)


def review(bench):
    rules = listener(5000)
    src = bench.save("rules.json", rules)
    paths = ("/app{0}/index.html", "/page92", "/v97/{0}/item{1}", "/missing/{0}")
    urls = [f"https://site{n % 50}.example.com" + paths[n % 4].format(n % 90, n) for n in range(10_000)]
    requests = bench.save("requests.json", urls)
    routed = (
        f"'{src}' | l7lb.cloud.route(lookup('file', '{requests}') | from_json) | selectattr('domain') | list | length"
    )
    for title, claim in (
        ("`route`, 10,000 requests on 5,000 rules", f"{routed} == 10000"),
        ("`lint`, 5,000 rules", f"'{src}' | l7lb.cloud.lint == []"),
    ):
        play = [{"hosts": "localhost", "gather_facts": False, "tasks": [{"ansible.builtin.assert": {"that": claim}}]}]
        playbook = bench.save("review.yml", play)
        bench.against_ping(title, lambda playbook=playbook: bench.command("ansible-playbook", playbook), 5)

    bench.seed(rules[:2501] + rules[2502:])
    rules[2501]["url"] = "~^/app1"
    src = bench.save("rules.json", rules)

    def check():
        run = bench.task("--check", "--diff", src=src)
        assert "requests that move" in run.output
        return run

    bench.against_ping("Check run, 5,000 rules, one change and its `moves`", check, 4)


CASES = (no_change, no_change_with_backends, growth, one_change, create, review, slow_tasks, slow_updates, loop)

if __name__ == "__main__":
    main({case.__name__: case for case in CASES})
