# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The benchmark's cases. Name some as arguments to run only those."""

from __future__ import annotations

from functools import partial

from access_logs import access_logs, long_log
from cloud_tasks import cloud_tasks
from git_store import git_store
from harness import in_turns, main
from nginx_import import nginx_import
from sites import many_balancers, many_listeners
from store import store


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


def one_rule(bench):
    """A task's fixed cost."""
    [rule] = listener(1)
    bench.seed([rule])
    bench.against_ping("No change, one rule", partial(bench.task, **rule), 1.5, 4, 300)


def no_change(bench):
    rules = listener(5000)
    bench.seed(rules)
    for api, kind, most_pings in ((3, "json", 2), (2, "json", 2), (3, "yaml", 2.5)):
        options = {"api": api, "src": bench.save(f"rules.{kind}", rules)}
        title = f"No change, 5,000 rules, {kind.upper()}, API {api}.0"
        bench.against_ping(title, lambda options=options: bench.task(**options), most_pings, 4, 300)


def no_change_with_backends(bench):
    rules = listener(5000, backends=4)
    bench.seed(rules)
    src = bench.save("rules.json", rules)
    bench.against_ping("No change, 5,000 rules with 4 backends each, JSON", lambda: bench.task(src=src), 4, 5, 400)


def site(bench):
    """A file for each of 50 domains, of which the first 20 also hold a pool each."""
    hosts = [{"instance_id": f"cpm-{number:08}", "port": 8080} for number in range(80)]
    pools = {f"pool{number}": hosts[number::20] for number in range(20)}
    rules = [rule | {"pool": f"pool{number % 20}"} for number, rule in enumerate(listener(5000))]
    bench.seed({"pools": pools, "rules": rules})
    (bench.folder / "site").mkdir()
    for number in range(50):
        own = rules[number * 100 : number * 100 + 100]
        file = {"load_balancer": "shop", "listener": 443, "owns": [own[0]["domain"]], "rules": own}
        shared = {name: pool for name, pool in pools.items() if name == f"pool{number}"}
        bench.save(f"site/team{number}.yaml", file | {"pools": shared})
    one_file = bench.save("rules.yaml", {"pools": pools, "rules": rules})
    many, one = in_turns(lambda: bench.task(src=str(bench.folder / "site")), lambda: bench.task(src=one_file))
    ratio = many.seconds / one.seconds
    figure, met = f"{many.seconds:.2f} s ({ratio:.2f}x)", ratio <= 1.2 and not many.writes
    bench.report(
        "No change, 50 files with 5,000 rules and 20 pools", figure, f"one file: {one.seconds:.2f} s", "1.2x", met
    )


def variables(bench):
    """Each rule has two variables, in its domain and its health_domain."""
    rules = listener(5000)
    bench.seed(rules)
    plain = bench.save("rules.yaml", rules)
    for rule in rules:
        rule["domain"] = rule["health_domain"] = rule["domain"].replace("example.com", "${zone}")
    varied = bench.save("varied.yaml", rules)
    filled, bare = in_turns(
        lambda: bench.task(src=varied, variables={"zone": "example.com"}), lambda: bench.task(src=plain)
    )
    ratio = filled.seconds / bare.seconds
    figure, met = f"{filled.seconds:.2f} s ({ratio:.2f}x)", ratio <= 1.1 and not filled.writes
    bench.report("No change, 5,000 rules with 2 variables each", figure, f"without: {bare.seconds:.2f} s", "1.1x", met)


def inventory_pool(bench):
    """What the lookup adds to a play on the same inventory, beside what three ping tasks add."""
    hosts = {f"web{number}": {"ansible_host": f"10.0.{number // 250}.{number % 250 + 1}"} for number in range(1000)}
    inventory = bench.save("inventory.json", {"web": {"hosts": hosts, "vars": {"l7lb_weight": 10}}})

    def play(name, claim, pings=0):
        tasks = [{"ansible.builtin.assert": {"that": claim}}, *({"ansible.builtin.ping": {}} for _ping in range(pings))]
        playbook = bench.save(name, [{"hosts": "localhost", "gather_facts": False, "tasks": tasks}])
        return lambda: bench.command("ansible-playbook", "-i", inventory, playbook)

    bare, pool, pings = in_turns(
        play("bare.yml", "groups.web | length == 1000"),
        play("pool.yml", "lookup('l7lb.cloud.pool', 'web', port=8080) | length == 1000"),
        play("pings.yml", "groups.web | length == 1000", pings=3),
    )
    added, allowed = pool.seconds - bare.seconds, pings.seconds - bare.seconds
    baseline = f"three ping tasks add {allowed:.2f} s"
    bench.report("A pool of 1,000 inventory hosts", f"adds {added:.2f} s", baseline, "three pings", added <= allowed)


def median_no_change(bench, count):
    bench.seed(listener(count))
    src = bench.save("rules.json", listener(count))
    return bench.beside_ping(lambda: bench.task(src=src))[0]


def loop(bench):
    """One task takes about as long as Ansible needs to start, so the ratio falls when single tasks get faster."""
    whole = median_no_change(bench, 500)
    tasks = [{"l7lb.cloud.bmlb_forward_rule": bench.connection() | rule} for rule in listener(500)]
    each = bench.command(
        "ansible-playbook", bench.save("loop.yml", [{"hosts": "localhost", "gather_facts": False, "tasks": tasks}])
    )
    ratio = each.seconds / whole.seconds
    figure = f"{whole.seconds:.2f} s ({ratio:.0f}x faster)"
    bench.report("No change, 500 rules", figure, f"a task per rule: {each.seconds:.0f} s", "50x faster", ratio >= 50)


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


def proofs(bench):
    """Regexes that no fixed start or end keeps apart, so that each pair needs a proof."""

    def check_run(title, live, new, most_pings):
        bench.seed(live)
        src = bench.save("rules.json", live + [live[0] | {"url": url} for url in new])

        def check():
            run = bench.task("--check", "--diff", src=src)
            assert "requests that move" in run.output and "cannot decide" not in run.output
            return run

        bench.against_ping(title, check, most_pings)

    rules = listener(5000)
    check_run("Check run, one new regex among 5,000 rules", rules[:50] + rules[51:], ["~^/[^/]+/settings$"], 4)
    bench.seed(served := listener(4900, backends=1))
    src = bench.save("rules.json", served + listener(5000, backends=1)[4900:])
    title = "Check run, one new domain among 5,000 rules that serve"
    bench.against_ping(title, lambda src=src: bench.task("--check", "--diff", src=src), 2)
    forms = ("~/tag{}/", r"~^/[^/]+/item{}/\d+$", r"~*\.(png|gif){}$", "~^/(en|de)/shop{}/")
    regexes = [forms[number % 4].format(number) for number in range(99)]
    check_run("Check run, a domain filled to 100 rules with new regexes", rules[:1], regexes, 6)


CASES = (
    git_store,
    one_rule,
    no_change,
    no_change_with_backends,
    site,
    variables,
    many_listeners,
    many_balancers,
    inventory_pool,
    growth,
    one_change,
    create,
    cloud_tasks,
    store,
    review,
    access_logs,
    long_log,
    proofs,
    nginx_import,
    slow_tasks,
    slow_updates,
    loop,
)

if __name__ == "__main__":
    main({case.__name__: case for case in CASES})
