# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""replay: every format and wrapping of a log, and what is wrong with real ones."""

from __future__ import annotations

import gzip
import io
import json
import tarfile

import pytest
from ansible.errors import AnsibleFilterError
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.l7lb.cloud.plugins.filter.replay import FilterModule
from ansible_collections.l7lb.cloud.plugins.module_utils._accesslog import reader as access_log
from ansible_collections.l7lb.cloud.tests.unit.support.filters import name_of, rules_of

replay = FilterModule().filters()["replay"]
RULES = rules_of("a.com /api", "a.com =/caf\u00e9", "a.com /old")
TARGETS = ["/api/cart?token=hush", "/api/cart?token=2", "/x/../%61pi", "/caf%C3%A9", "/missing"]


def record(target, host="a.com", port=443):
    fields = {"remote_addr": "198.51.100.7", "server_port": port, "http_host": host}
    return json.dumps(fields | {"request": f"GET {target} HTTP/1.1"})


def clb_text(target, port=443):
    return (
        f"[0f3a] [01/Jul/2026:11:11:00 +0800] [HTTPS] [203.0.113.10:{port}]  [~^[ab]\\.com] [198.51.100.7:50412] [200] "
        f"[10.0.0.21:8080] [200] [710042] [GET {target} HTTP/1.1] [312] [1840] [A.com:443] [odd] [agent] [-] [0.012]"
    )


def combined(target):
    return f'198.51.100.7 - - [01/Jul/2026:11:11:00 +0800] "GET {target} HTTP/1.1" 200 12 "-" "curl/8.5.0"'


def tar_of(*contents):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for number, content in enumerate(contents):
            member = tarfile.TarInfo(f"export/{number}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


FORMATS = {
    "clb": "\n".join(map(clb_text, TARGETS)),
    "json lines": "\n".join(map(record, TARGETS)),
    "array": f"[{','.join(map(record, TARGETS))}]",
    "indented array": json.dumps([json.loads(record(target)) for target in TARGETS], indent=2),
    "ucloud": "\n".join(json.dumps({"host": "a.com", "request": "-", "request_uri": target}) for target in TARGETS),
    "csv": "status,http_host,agent,uri\n" + "\n".join(f'200,a.com,"x, ""y""",{target}' for target in TARGETS),
    "combined": "\n".join(map(combined, TARGETS)),
}
WRAPPINGS = {
    "plain": str.encode,
    "windows": lambda text: (text + "\n\n").replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "tar": lambda text: tar_of(b"", text.encode()),
    "tar of gzip": lambda text: tar_of(gzip.compress(text.encode())),
}


@pytest.fixture
def replayed(tmp_path):
    def run(content, rules=RULES, provider="clb", **options):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return replay(rules, str(tmp_path / "log"), provider, **options)

    return run


def hits(result):
    return [rule["hits"] for rule in result["rules"]]


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_counts_and_nothing_else(replayed, name, wrapping):
    result = replayed(WRAPPINGS[wrapping](FORMATS[name]), host="a.com" if name == "combined" else "other.com")
    assert result == {
        "rules": [rule | {"hits": count, "possible_hits": 0} for rule, count in zip(RULES, (3, 1, 0), strict=True)],
        "requests": 5,
        "unserved": 1,
        "doubtful": 0,
        "skipped": 0,
        "other_ports": 0,
        "other_balancers": 0,
        "truncated": False,
    }


@pytest.mark.parametrize("line", [record, clb_text, combined])
def test_bad_lines_are_counted_and_cost_no_good_one(replayed, line):
    good = line("/api").encode()
    bad = [good[20:], good[:40], b"x" * 250_000, b"\xff\xfe\0", b'{"a":' + b"[" * 5000, line("*").encode()]
    result = replayed(b"\n".join(part for one in bad for part in (one, good)), host="a.com")
    assert (hits(result), result["skipped"]) == ([6, 0, 0], 6)


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t"])
def test_csv_reads_as_spreadsheets_save_it(replayed, separator):
    header = ["", "HTTP_HOST", "Request URI", "agent"]
    rows = [["Export"], header, ["", "a.com", "/api", ""], [""] * 4, header, ["", "a.com", '"/old"', '"x,;\ty"']]
    result = replayed("\n".join(map(separator.join, rows)))
    assert (hits(result), result["skipped"]) == ([1, 0, 1], 0)


@pytest.mark.parametrize("clients", ["192.0.2.1, ", "192.0.2.1,", "unknown, 2001:db8::1, "])
def test_the_client_may_be_a_forwarded_for_list(replayed, clients):
    assert hits(replayed(clients + combined("/api"), host="a.com")) == [1, 0, 0]


@pytest.mark.parametrize(
    ("layout", "line"),
    [
        (
            "$http_x_forwarded_for $time_local $request $host",
            "::1, ::2 01/Jul/2026:11:11:00 +0800 GET /api HTTP/2 a.com",
        ),
        ("log_format x '$upstream_addr '\n  '${host} \"$request\"';", 'a:1, b:1 : c:1 a.com "GET /api HTTP/1.1"'),
        ("$status\\t$scheme://$host$uri$is_args$args", "200\thttps://a.com/api?a=b"),
        ('{"a":"$agent","h":"$host","u":"$uri"}', r'{"a":"\","h":"b.com\\","h":"a.com","u":"/api"}'),
        ("(.*)+ $host [$uri]", "(.*)+ a.com [/api]"),
    ],
)
def test_a_log_format_reads_its_own_lines_only(replayed, layout, line):
    result = replayed(f"{line}\nother\n{' ' * 90_000}x", format=layout)
    assert (hits(result), result["skipped"]) == ([1, 0, 0], 2)


def test_only_a_balancers_id_leaves_out_the_lines_of_others(replayed):
    log = "lb_id,host,uri\nlb-aaaa1111,a.com,/api\nlb-bbbb2222,a.com,/old\n-,a.com,/api"
    for balancer, counts in (("lb-aaaa1111", [2, 0, 0]), ("shop", [2, 0, 1])):
        assert hits(replayed(log, {"load_balancer": balancer, "rules": RULES})) == counts


@pytest.mark.parametrize("filling", ["x", " {", ',{\\"'])
def test_a_huge_value_in_an_array_is_one_skipped_line(replayed, filling):
    result = replayed(f'[{{"agent": "{filling * 500_000}x"}}, {record("/api")}]')
    assert (hits(result), result["skipped"]) == ([1, 0, 0], 1)


def test_a_torn_quote_in_csv_costs_one_row(replayed):
    result = replayed('http_host,uri,agent\na.com,"/api\na.com,/api/100%,x\na.com,/api,x,y\n-,/api,x')
    assert (hits(result), result["skipped"]) == ([1, 0, 0], 3)


def test_a_long_array_goes_on_after_a_broken_item(replayed):
    good = [record("/api")] * 1500
    result = replayed("[" + ",".join([*good, '{"request": ', '"x" x}', *good, "7", record("/" + "x" * 300_000), *good]))
    assert (hits(result), result["skipped"]) == ([4500, 0, 0], 3)


def test_bytes_in_a_path_are_routed_as_they_were_sent(replayed):
    lines = [combined("/caf\\xC3\\xA9").encode(), combined("/caf\u00e9").encode(), combined("/api/@").encode()]
    result = replayed(b"\n".join(lines).replace(b"@", b"\xff"), host="a.com")
    assert (hits(result), result["skipped"]) == ([1, 2, 0], 0)


def test_the_host_of_the_request_line_wins_and_a_bad_host_cannot_forge_a_path(replayed):
    result = replayed("\n".join([record("http://a.com/old", "b.com"), record("/", "a.com/api"), record("/api/%zz")]))
    assert (hits(result), result["skipped"], result["unserved"]) == ([0, 0, 1], 1, 1)


@pytest.mark.parametrize("pack", [gzip.compress, tar_of])
def test_a_file_that_breaks_off_counts_as_far_as_it_goes(replayed, pack):
    whole = pack("\n".join(record(f"/api/{number**3}") for number in range(4000)).encode())
    result = replayed(whole[: len(whole) // 2])
    assert result["truncated"] and 1500 < result["requests"] == hits(result)[0] < 2500 and result["skipped"] <= 1


def test_lines_for_another_port_do_not_count(replayed):
    log = "\n".join(
        [record("/api", port=80), clb_text("/api", 80), record("/old", port="443"), record("/old", port="-")]
    )
    assert hits(replayed(log)) == [2, 0, 2]
    named, declared = ({"listener": listener, "rules": RULES} for listener in (443, {"port": 443}))
    for result in (replayed(log, port=443), replayed(log, named), replayed(log, declared)):
        assert (hits(result), result["other_ports"]) == ([0, 0, 2], 2)


def test_a_doubt_shows_on_each_candidate(replayed):
    result = replayed(record("/img/a.png"), rules_of("a.com ~^/img", "a.com ~png$"))
    assert [(rule["hits"], rule["possible_hits"]) for rule in result["rules"]] == [(1, 0), (0, 1)]
    assert result["doubtful"] == 1


def test_uclouds_default_rule_is_listed_when_it_gets_requests(replayed):
    result = replayed(record("/x", "b.com"), rules_of("a.com ^/api"), "ucloud_alb")
    assert [(name_of(rule), rule["hits"]) for rule in result["rules"]] == [("a.com ^/api", 0), ("_", 1)]


def test_counts_add_up_across_batches(replayed, monkeypatch):
    monkeypatch.setattr(access_log, "_MAX_DISTINCT", 2)
    assert hits(replayed("\n".join([FORMATS["clb"]] * 7))) == [21, 7, 0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "has 0 lines and no readable request"),
        ("remote_addr,status\n198.51.100.7,200", {}, "only if they are indexed"),
        (b"\x1f\x8bnot gzip", {}, "no readable request"),
        (FORMATS["combined"], {}, "host: is required"),
        (FORMATS["combined"], {"host": "https://a.com/"}, "is not a host name"),
        (FORMATS["clb"], {"format": "main"}, "format: has no .request"),
        (FORMATS["clb"], {"format": "$status$request"}, "nothing between the variables"),
        (FORMATS["clb"], {"format": "<$request>"}, "the log_format that wrote it"),
        (FORMATS["clb"], {"port": "web"}, "port: must be"),
    ],
)
def test_a_log_that_tells_nothing_is_an_error_that_quotes_none_of_it(replayed, content, options, message):
    with pytest.raises(AnsibleFilterError, match=message) as error:
        replayed(content, **options)
    assert "198.51" not in str(error.value) and "hush" not in str(error.value)


def test_a_folder_is_no_log(tmp_path):
    with pytest.raises(AnsibleFilterError, match="is no file"):
        replay(RULES, str(tmp_path))


@given(name=st.sampled_from(list(FORMATS)), wrapping=st.sampled_from(list(WRAPPINGS)), data=st.data())
def test_no_damage_gives_a_traceback(tmp_path, name, wrapping, data):
    content = WRAPPINGS[wrapping](FORMATS[name])
    start = data.draw(st.integers(0, len(content)))
    (tmp_path / "log").write_bytes(content[:start] + data.draw(st.binary(max_size=8)) + content[start + 4 :])
    try:
        result = replay(RULES, str(tmp_path / "log"), host="a.com")
    except AnsibleFilterError as error:
        assert "no readable request" in str(error)
    else:
        assert 1 <= sum(hits(result)) + result["unserved"] == result["requests"] <= 5
