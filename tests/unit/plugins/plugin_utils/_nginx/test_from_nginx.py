# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What each part of an nginx configuration becomes, and the folder that the role writes."""

from __future__ import annotations

import pytest
import yaml
from ansible.errors import AnsibleFilterError

from ansible_collections.l7lb.cloud.plugins.filter.from_nginx import FilterModule
from ansible_collections.l7lb.cloud.plugins.plugin_utils._nginx import directives
from ansible_collections.l7lb.cloud.plugins.plugin_utils._nginx import proof as kinds
from ansible_collections.l7lb.cloud.plugins.plugin_utils._review.report import report
from ansible_collections.l7lb.cloud.tests.unit.support import steps
from ansible_collections.l7lb.cloud.tests.unit.support.certificates import issue
from ansible_collections.l7lb.cloud.tests.unit.support.cloud import succeeded, weights
from ansible_collections.l7lb.cloud.tests.unit.support.filters import lint, route

from_nginx = FilterModule().filters()["from_nginx"]

PROVIDERS = ["bmlb", "clb", "ucloud_alb"]
APP = "proxy_pass http://10.0.0.1:8080;"
ROOT = f"location / {{ {APP} }}"


@pytest.fixture
def imported(tmp_path):
    def run(text, target="clb", **options):
        (tmp_path / "site.conf").write_text(text)
        result = from_nginx(str(tmp_path / "site.conf"), target, **options)
        for content in result["listeners"]:
            assert [one for one in lint(content) if one["level"] == "error"] == []
        return result

    return run


def site(*lines):
    return "\n".join(["server { server_name a.com;", *lines, "}"])


def at(result, line):
    [finding] = [one for one in result["findings"] if one["line"] == line and "kind" not in one]
    return finding


def is_forwarded(result, url):
    [content] = result["listeners"]
    answer = route(content, url)
    rules = [rule for rule in content["rules"] if (rule["domain"], rule["url"]) == (answer["domain"], answer["url"])]
    return any(rule.get("backends") or rule.get("pool") for rule in rules)


@pytest.mark.parametrize(
    ("body", "verdict", "reason"),
    [
        (APP, "same", ""),
        ("proxy_pass http://10.0.0.1/x;", "same", ""),
        ("proxy_pass https://10.0.0.1;", "impossible", "cannot on this port"),
        (f"allow all; auth_basic off; proxy_read_timeout 5s; {APP}", "same", ""),
        ("proxy_pass http://10.0.0.1/;", "impossible", "changes the path"),
        ("proxy_pass http://$name;", "impossible", "has a variable"),
        ("proxy_pass http://127.0.0.1:3000;", "impossible", "cannot reach 127.0.0.1:3000"),
        ("proxy_pass http://[::1]:3000;", "impossible", "cannot reach"),
        ("proxy_pass http://app.internal;", "impossible", "cannot reach app.internal"),
        ("proxy_pass http://unix:/run/app.sock;", "impossible", "cannot reach unix:/run/app.sock"),
        ("fastcgi_pass 10.0.0.1:9000;", "impossible", "fastcgi_pass"),
        ("alias /srv;", "impossible", "files from disk"),
        ("try_files $uri /index.html;", "impossible", "files on disk"),
        ("return 302 /y;", "impossible", "return"),
        (f"rewrite ^/x(.*) /$1 break; {APP}", "impossible", "changes the path"),
        (f"if ($arg_a) {{ add_header A b; set $a 1; }} {APP}", "same", ""),
        (f"client_max_body_size 60m; proxy_read_timeout 1m; {APP}", "same", ""),
        (f"client_max_body_size 2g; {APP}", "changed", "more than CLB's 60m"),
        (f"client_max_body_size 0; {APP}", "changed", "more than CLB's 60m"),
        (f"proxy_read_timeout 1h; {APP}", "changed", "more than CLB's 60s"),
        (f"if ($arg_a) {{ proxy_pass http://10.0.0.2; }} {APP}", "impossible", "if ("),
        (f"limit_req zone=one; {APP}", "changed", "limit_req"),
        (f"unheard_of 1; {APP}", "impossible", "unheard_of"),
        (f"error_page 502 = @other; {APP}", "changed", "error_page"),
        (f"error_page 404 /404.html; {APP}", "same", ""),
        (f"include extra/*.conf; {APP}", "impossible", "missing file"),
    ],
)
def test_a_location_carries_over_or_says_why_not(imported, body, verdict, reason):
    result = imported(site(ROOT, f"location /x {{ {body} }}"))
    own, wider = at(result, 3), at(result, 2)
    assert (own["verdict"], own["url"]) == (verdict, "/x") and own["file"].endswith("site.conf")
    assert reason in own["reason"] and is_forwarded(result, "a.com/x") == (verdict != "impossible")
    assert wider["verdict"] == "same"


@pytest.mark.parametrize("target", PROVIDERS)
@pytest.mark.parametrize(
    "guard",
    [
        *("internal;", "deny all;", "allow 10.0.0.0/8; deny all;", "auth_basic staff;", "auth_request /auth;"),
        *("limit_except GET { deny all; }", "if ($http_x) { return 403; }", "return 444;", "access_by_lua_file a;"),
        *('if ($remote_addr !~ "^10") { return 302 /; }', "rewrite_by_lua_file a;", "if (-f /a) { rewrite ^ /b; }"),
    ],
)
def test_what_nginx_guards_stays_closed(imported, target, guard):
    result = imported(site(ROOT, f"location /x {{ {guard} {APP} }}"), target)
    assert not is_forwarded(result, "a.com/x/1") and not is_forwarded(result, "other.com/x")
    assert is_forwarded(result, "a.com/y") and at(result, 2)["verdict"] == "same"


@pytest.mark.parametrize("target", PROVIDERS)
@pytest.mark.parametrize("head", ['~ "^/x{2}"', '~ "^/(x)\\1 ?"'])
def test_a_guard_that_no_rule_can_spell_closes_the_wider_rule(imported, target, head):
    result = imported(site(ROOT, f"location {head} {{ internal; }}"), target)
    assert not is_forwarded(result, "a.com/xx")
    assert at(result, 2)["verdict"] == "impossible" and "public" in at(result, 2)["reason"]


def test_guards_are_inherited_unless_they_are_lifted(imported):
    inner = f"location /x {{ {APP} location /x/y {{ {APP} }} }}"
    result = imported(site("auth_basic staff;", inner, f"location /open {{ auth_basic off; {APP} }}"))
    assert [is_forwarded(result, f"a.com{path}") for path in ("/", "/x", "/x/y", "/open")] == [False] * 3 + [True]


@pytest.mark.parametrize("guard", ["ssl_verify_client on;", "ssl_reject_handshake on;"])
def test_a_guard_of_tls_closes_even_a_return(imported, guard):
    secure = site("listen 443 ssl;", ROOT, "location /x { return 200 hush; }")
    result = imported(guard + secure + site("return 301 https://$host$request_uri;"), "ucloud_alb")
    plain, https = result["listeners"]
    assert [at(result, line)["verdict"] for line in (3, 4)] == ["impossible"] * 2
    assert [rule["closed"] for rule in https["rules"]] == [True] * 2
    assert plain["listener"]["redirect_port"] == 443


@pytest.mark.parametrize(("own", "expected"), [("", True), ("http2 off;", None)])
def test_a_server_inherits_http2(imported, own, expected):
    result = imported("http2 on;" + site(f"listen 443 ssl; {own}", ROOT), "ucloud_alb")
    assert result["listeners"][0]["listener"].get("http2") is expected


def test_a_location_that_only_looks_like_the_root_leaves_the_other_paths_to_the_server(imported):
    result = imported(site(f'location "/ " {{ {APP} }}'))
    assert at(result, 2)["url"] == "/ " and "files from disk" in at(result, 1)["reason"]


@pytest.mark.parametrize("target", PROVIDERS)
@pytest.mark.parametrize("body", ["root /srv;", f"listen 10.0.0.5:80; {ROOT}"])
def test_a_site_that_does_not_carry_over_reaches_no_other_sites_backend(imported, target, body):
    result = imported(f"server {{ server_name *.a.com; {ROOT} }} server {{ server_name x.a.com; {body} }}", target)
    assert is_forwarded(result, "y.a.com/") and not is_forwarded(result, "x.a.com/")


@pytest.mark.parametrize(("target", "names", "domain"), [("clb", "a.com a.com.", "a.com"), ("ucloud_alb", "~.*", ".*")])
def test_hosts_that_are_one_domain_on_the_target_give_one_rule(imported, target, names, domain):
    result = imported(f"server {{ server_name {names}; {ROOT} }}", target)
    assert [rule["domain"] for rule in result["listeners"][0]["rules"]] == [domain]
    assert {finding["verdict"] for finding in result["findings"]} == {"same"}


def test_a_regex_that_cannot_be_decided_is_never_the_same(imported):
    result = imported(site(ROOT, f"location ~ ^/(a+)\\1$ {{ {APP} }}"))
    assert {at(result, line)["verdict"] for line in (2, 3)} == {"changed"} and "not proven" in at(result, 2)["reason"]


@pytest.mark.parametrize("target", PROVIDERS)
def test_the_path_that_nginx_gives_a_slash_is_redirected_or_closed(imported, target):
    result = imported(site(ROOT, f"location /x/ {{ {APP} }}"), target)
    verdicts = {one["url"]: one["verdict"] for one in result["findings"][1:]}
    if target == "ucloud_alb":
        assert verdicts == {"/": "same", "/x/": "changed", "= /x": "changed"} and not is_forwarded(result, "a.com/x")
    else:
        assert verdicts == {"/": "same", "/x/": "same"}


@pytest.mark.parametrize("target", PROVIDERS)
def test_a_pool_that_the_service_refuses_spoils_only_its_own_rules(imported, target):
    mapped = {"10.0.0.2": {"instance_id": "a", "weight": 100}}
    upstream = (
        "upstream odd { server 10.0.0.2; server 10.0.0.2; server [2001:db8::1]; } upstream '' { server 10.0.0.3; }"
    )
    result = imported(site(ROOT, "location /x { proxy_pass http://odd; }") + upstream, target, backends=mapped)
    assert is_forwarded(result, "a.com/") and result["findings"][0]["verdict"] == "same"


def test_try_files_goes_on_to_the_named_location(imported):
    result = imported(site("location / { try_files $uri @app; }", f"location @app {{ {APP} }}"))
    assert is_forwarded(result, "a.com/x") and at(result, 2)["verdict"] == "changed"
    assert at(result, 3)["becomes"] == []


def test_an_upstream_becomes_a_pool_with_mapped_backends(imported):
    upstream = """upstream web { least_conn; server 10.0.0.1:81 weight=300; server 10.0.0.2 down;
        server 10.0.0.3 backup; server app:82 weight=200; server unix:/run/a.sock weight=100; }"""
    backends = {"app:82": "ins-web00001", "unix:/run/a.sock": {"ip": "10.0.0.9", "port": 90}, "typo": "10.0.0.4"}
    result = imported(f"{upstream}\n{site('location / { proxy_pass http://web; }')}", backends=backends)
    [content] = result["listeners"]
    assert content["pools"]["web"] == [
        {"ip": "10.0.0.1", "port": 81, "weight": 3},
        {"instance_id": "ins-web00001", "port": 82, "weight": 2},
        {"ip": "10.0.0.9", "port": 90, "weight": 1},
    ]
    assert content["rules"][0]["balance_mode"] == "least_conn" and "names typo" in result["notes"][-1]
    assert at(result, 4)["verdict"] == "changed" and "site.conf:2) is a backup" in at(result, 4)["reason"]


def test_each_port_is_a_listener_and_a_private_server_is_none(imported):
    public = site("listen 80; listen [::]:80; listen 8080;", ROOT)
    result = imported(f"{public}\nserver {{ listen 127.0.0.1:81; {ROOT} }}\nserver {{ listen 10.0.0.5:80; {ROOT} }}")
    assert [(one["listener"]["port"], len(one["rules"])) for one in result["listeners"]] == [(80, 1), (8080, 1)]
    assert {one["verdict"] for one in result["findings"] if one["line"] in (5, 6)} == {"impossible"}


def test_includes_start_at_the_prefix_and_no_argument_is_repeated(tmp_path):
    (tmp_path / "sites").mkdir()
    (tmp_path / "nginx.conf").write_text("events {} stream {} http { include sites/*; }")
    (tmp_path / "sites/a").write_text(site("include app.inc;"))
    (tmp_path / "app.inc").write_text(f"# the app\n{ROOT}\nproxy_set_header Authorization hunter2;")
    for name in ("sites/a", "nginx.conf"):
        result = from_nginx(str(tmp_path / name), "bmlb")
        assert at(result, 2)["file"] == str(tmp_path / "app.inc") and "hunter2" not in str(result)
        assert any("proxy_set_header" in note and "app.inc:3" in note for note in result["notes"])
    assert any(note.startswith("stream") for note in result["notes"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("server {\nlisten 80;\n", r"site.conf line 2: unexpected end of file"),
        ("server {\nlisten 80 }", r"site.conf line 2: 'listen' is not ended"),
        ("server {}\n}", r"site.conf line 2: unexpected \"}\""),
        ('server {}\nroot "a;', r"site.conf line 2: 'root' is not ended"),
        ("server {\nlocation / { proxy_pass a\nroot b; } }", r"line 2: invalid number of arguments"),
        ("\nlocation / {}", r"line 2: \"location\" directive is not allowed here"),
        ("server {\nlocation ~ ( {} }", r"line 2: the location is not a valid regex"),
        ("server { location /a {}\nlocation ^~ /a {} }", r"line 2: the location repeats"),
        ("server {\nlisten 99999; }", r"line 2: listen has no valid address"),
        ("upstream a {\nserver b weight=x; } server {}", r"line 2: the server's weight"),
        ("\ninclude gone.conf;", r"line 2: includes .*gone.conf, which does not exist"),
        ("\ninclude .;", r"line 2: includes .*, which is not a regular file"),
        ("\ninclude *.conf;", r"line 2: includes .*site.conf, which is being read already"),
        ("a {" * 2000 + "}" * 2000, r"line 1: the configuration has more than 50 levels"),
        ("upstream a { server b; }\nupstream a { server b; } server {}", r"line 2: the upstream has the name"),
        ("http {}\nhttp {}", r"line 2: is a second http block"),
        ("server {\nlisten 80;; }", r'line 2: unexpected ";"'),
        ("\ninclude a b;", r"line 2: include takes one path"),
        ("server {\nlocation == /a {} }", r"line 2: the location has an unknown modifier"),
        ("server {\nlocation / { proxy_pass 10.0.0.1; } }", r"line 2: proxy_pass needs a URL that starts with http"),
        ("server {\nreturn moved /a; }", r"line 2: return needs a status"),
        ("", r"line 1: has no HTTP server"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_input_is_refused_with_its_place(imported, text, message):
    with pytest.raises(AnsibleFilterError, match=message):
        imported(text)


@pytest.mark.parametrize(
    ("port", "message"), [(80, "names port 80. It is for the listeners on: 443"), ("\u00b2", "must be a list")]
)
def test_certificates_by_port_must_name_https_ports(imported, port, message):
    with pytest.raises(AnsibleFilterError, match=message):
        imported(site("listen 80; listen 443 ssl;", ROOT), certificates={port: [{"id": "a"}]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prefix": "no-such-folder"}, "prefix: .*no-such-folder is not a folder"),
        ({"certificates": [{"cert": "a", "key": "b"}]}, "certificates: go into rules files, so they cannot be text"),
        ({"certificates": ["a.crt"]}, r"port 443.*certificates.*must be a mapping"),
        ({"certificates": [{"cert_file": 7}]}, "cert_file: must be a path, not 7"),
    ],
)
def test_bad_options_are_refused(imported, options, message):
    with pytest.raises(AnsibleFilterError, match=message):
        imported(site("listen 443 ssl;", ROOT), **options)


def proxied(*heads):
    return [f"location {head} {{ {APP} }}" for head in heads]


@pytest.mark.parametrize(
    ("target", "lines", "verdict", "words"),
    [
        ("bmlb", ["location /x { proxy_pass https://10.0.0.1; }"], "impossible", "speaks HTTPS to its backends"),
        ("ucloud_alb", proxied("/a?b"), "impossible", "is not known to match a '?'"),
        ("clb", proxied("/a?b"), "changed", "a.com/a%3Fb may now go to the rule of location / "),
        ("clb", proxied("~ a", r"~ \?"), "changed", r"a.com/a%3F may now go to the rule of location ~ \? "),
        ("clb", proxied("~ a", "~ b"), "same", "Only order gives it priority"),
        ("clb", [*proxied("~ ^/a$"), "location /a/ { deny all; }"], "same", "It carries over as it is"),
        ("clb", proxied("= /aa", "~ ^/(a)(?1)$"), "changed", "^/(a)(?1)$ cannot be evaluated offline"),
    ],
)
def test_what_the_first_location_beside_the_root_becomes(imported, target, lines, verdict, words):
    finding = at(imported(site(ROOT, *lines), target), 3)
    assert finding["verdict"] == verdict and words in finding["reason"]


def test_regexes_with_too_many_combinations_are_not_proven(imported, monkeypatch):
    monkeypatch.setattr(kinds, "_MAX_SAMPLES", 2)
    monkeypatch.setattr(kinds, "_MORE_FOR_EACH_SHAPE", 0)
    finding = at(imported(site(ROOT, *proxied("~ a", "~ b", "~ c"))), 2)
    assert finding["verdict"] == "changed" and "too many regexes can match together" in finding["reason"]


@pytest.mark.parametrize(
    ("names", "verdict", "words", "domains"),
    [
        ("~^a ~b$", "same", "", ["~^a", "~b$", "_"]),
        (r"~^(a+)x\1$", "changed", "not proven: the regex", [r"~^(a+)x\1$", "_"]),
        ("*b.com", "impossible", "refuses to read *b.com as nginx does", ["_"]),
    ],
)
def test_a_servers_names_carry_over_or_it_says_why_not(imported, names, verdict, words, domains):
    result = imported(f"server {{ server_name {names};\n{ROOT} }}", "bmlb")
    assert at(result, 2)["verdict"] == verdict and words in at(result, 2)["reason"]
    assert [rule["domain"] for rule in result["listeners"][0]["rules"]] == domains


def test_a_guarded_name_that_no_rule_can_spell_closes_the_other_servers(imported):
    result = imported(r"server { server_name ~^(a+)x\1$; location / { deny all; } }" + site(ROOT), "ucloud_alb")
    assert not is_forwarded(result, "a.com/") and "It could make location / " in at(result, 2)["reason"]


@pytest.mark.parametrize(
    ("text", "verdict", "words"),
    [
        (site("listen 443 ssl http2;", ROOT), "changed", "http2 is dropped: on CLB, set it on the rules"),
        (site("listen 80 proxy_protocol;", ROOT), "changed", "proxy_protocol is dropped"),
        (site("listen 10.0.0.5:80;", ROOT), "changed", "nginx listens only on 10.0.0.5"),
        (site(ROOT) + site(ROOT), "changed", "site.conf:3) loses the name a.com"),
        (site("server_name $hostname;", ROOT), "changed", "loses the name $hostname"),
        (site(*proxied(*(f"= /{n}" for n in range(50)))), "changed", "would have 51 rules, and the quota is 50"),
    ],
    ids=["http2", "proxy_protocol", "address", "taken name", "variable name", "quota"],
)
def test_what_a_listener_loses_or_gains_is_said(imported, text, verdict, words):
    finding = imported(text)["findings"][0]
    assert (finding["kind"], finding["verdict"]) == ("listener", verdict) and words in finding["reason"]


@pytest.mark.parametrize(
    ("answer", "code"),
    [
        ("301 https://a.com$request_uri", 301),
        ("307 https://$server_name$request_uri", 307),
        ("https://$host$request_uri", 302),
        ("308 https://${host}:443$uri$is_args$args", 307),
        ("301 https://b.com$request_uri", None),
    ],
)
def test_a_redirect_to_https_carries_over_if_it_keeps_the_host(imported, answer, code):
    default = f"server {{ server_name other.com; {ROOT} }}"
    result = imported(default + site(f"location / {{ return {answer}; }}") + site("listen 443 ssl;", ROOT))
    redirects = [rule["redirect"] for rule in result["listeners"][0]["rules"] if "redirect" in rule]
    assert redirects == ([{"listener": 443, "code": code}] if code else [])
    assert at(result, 2)["verdict"] == ("changed" if "308" in answer else "same" if code else "impossible")


def test_try_files_takes_the_answer_of_the_named_location(imported):
    result = imported(site("location / { try_files $uri @gone; }", "location @gone { return 410; }"), "ucloud_alb")
    assert [rule["fixed_response"] for rule in result["listeners"][0]["rules"]] == [{"status": 410}] * 2


@pytest.mark.parametrize(
    ("target", "body", "verdict", "words"),
    [
        ("clb", "server 10.0.0.1; keepalive 8; zone web 64k;", "same", "carries over as it is"),
        ("clb", "server 10.0.0.1; hash $uri;", "changed", "site.conf:3) is dropped, and the backends take turns"),
        ("clb", "server 10.0.0.1 max_fails=2;", "same", "loses max_fails"),
        ("clb", "server 10.0.0.1 max_conns=2;", "changed", "loses max_conns"),
        ("clb", "server 10.0.0.1 down;", "impossible", "has no server in rotation"),
        ("clb", "server unix:/a.sock;", "impossible", "is a socket, so its mapping needs a port"),
        ("bmlb", "server 10.0.0.1; least_conn;", "changed", "BMLB has no least_conn"),
        ("ucloud_alb", "server 10.0.0.1; server 10.0.0.2 weight=2; ip_hash;", "changed", "weights do not count"),
    ],
)
def test_what_an_upstream_loses_is_said_of_its_location(imported, target, body, verdict, words):
    text = site("location / { proxy_pass http://web; }") + f"upstream web {{ {body} }}"
    finding = at(imported(text, target, backends={"unix:/a.sock": "10.0.0.9"}), 2)
    assert finding["verdict"] == verdict and words in finding["reason"]


def test_the_commonest_way_of_balancing_becomes_the_listeners_scheduler(imported):
    text = site(ROOT, *proxied("/a"), "location /b { proxy_pass http://web; }")
    result = imported(text + "upstream web { ip_hash; server 10.0.0.1; }", "ucloud_alb")
    assert result["listeners"][0]["listener"]["scheduler"] == "WeightRoundrobin"
    assert [at(result, line)["verdict"] for line in (2, 3, 4)] == ["same", "same", "changed"]
    assert "It loses ip_hash" in at(result, 4)["reason"]


@pytest.fixture
def two_certificates(tmp_path):
    for name in "ab":
        issued = issue(f"{name}.com")
        (tmp_path / f"{name}.crt").write_text(issued.chain)
        (tmp_path / f"{name}.key").write_text(issued.key)
    return [{"cert_file": str(tmp_path / f"{name}.crt"), "key_file": str(tmp_path / f"{name}.key")} for name in "ab"]


def test_certificates_for_different_names_need_sni(imported, two_certificates):
    text = site("listen 443 ssl;", ROOT, *(f"ssl_certificate {n}.crt; ssl_certificate_key {n}.key;" for n in "ab"))
    [content] = imported(text)["listeners"]
    assert content["listener"] == {"port": 443, "protocol": "https", "certificates": two_certificates, "sni": True}
    result = imported(text, "bmlb")
    assert result["listeners"][0]["listener"] == {"port": 443, "protocol": "https"}
    assert result["findings"][0]["verdict"] == "changed" and "one certificate" in result["findings"][0]["reason"]


def test_a_copy_has_its_own_certificates_and_includes(imported, two_certificates, tmp_path):
    (tmp_path / "app.inc").write_text(ROOT)
    text = site("listen 443 ssl; ssl_certificate /a.crt; ssl_certificate_key /a.key; include /app.inc;")
    result = imported(text, root=str(tmp_path))
    assert result["listeners"][0]["listener"]["certificates"] == two_certificates[:1] and is_forwarded(result, "a.com/")


def test_given_certificates_are_written_with_whole_paths(imported, two_certificates, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = imported(site("listen 443 ssl;", ROOT), certificates=[{"cert_file": "a.crt", "key_file": "a.key"}])
    assert result["listeners"][0]["listener"]["certificates"] == two_certificates[:1]


@pytest.mark.parametrize("key", ["data:hunter2", "engine:hunter2", "$hunter2.key"])
def test_a_key_that_is_no_file_is_neither_used_nor_repeated(imported, key):
    result = imported(site(f"listen 443 ssl; ssl_certificate a.crt; ssl_certificate_key {key};", ROOT))
    assert "without nginx's certificates: none is named" in result["findings"][0]["reason"]
    assert "hunter2" not in str(result)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_imports_the_same_whichever_editor_saved_it(imported, tmp_path, encoding):
    text = site(ROOT) + f"\nserver {{ server_name b.com; {ROOT} }}"
    plain = imported(text)
    (tmp_path / "site.conf").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert from_nginx(str(tmp_path / "site.conf"), "clb") == plain


def test_no_file_and_no_library_are_clear_errors(tmp_path, monkeypatch):
    for path, message in ((str(tmp_path), "is not a regular file"), (None, "must be a path")):
        with pytest.raises(AnsibleFilterError, match=message):
            from_nginx(path, "clb")
    monkeypatch.setattr(directives, "HAS_CROSSPLANE", False)
    with pytest.raises(AnsibleFilterError, match=r"Failed to import the required Python library \(crossplane\)"):
        from_nginx("nginx.conf", "clb")


@pytest.mark.parametrize("api", ["bmlb3", "clb", "ucloud_alb"])
def test_the_written_folder_passes_check_and_applies(start_cloud, tmp_path, api):
    cloud, issued = start_cloud(api), issue("a.com")
    cloud.sandbox.reset({"load_balancers": [{"provider": cloud.provider, "name": "shop", "listeners": []}]})
    (tmp_path / "a.crt").write_text(issued.chain)
    (tmp_path / "a.key").write_text(issued.key)
    tls = "listen 443 ssl; ssl_certificate a.crt; ssl_certificate_key a.key;"
    (tmp_path / "nginx.conf").write_text(
        "upstream web { server 10.0.0.1:81 weight=2; server 10.0.0.2:81; }"
        + site("return 301 https://$host$request_uri;")
        + site(tls, "location / { proxy_pass http://web; }", "location /x { internal; }")
    )
    connection = {name: value for name, value in cloud.connection.items() if name != "load_balancer"}

    def step(name, arguments=None, **variables):
        return succeeded(steps.step(name, variables | {"src": tmp_path / "site"}, connection, arguments))

    given = {"nginx_file": str(tmp_path / "nginx.conf"), "target_provider": cloud.provider}
    first, again = (step("import_nginx", target_load_balancer="shop", **given) for _n in range(2))
    assert first["changed"] and not again["changed"] and first["impossible"] == (api == "bmlb3")
    assert yaml.safe_load((tmp_path / "site/nginx-pools.yml").read_text())["pools"].keys() == {"web"}
    assert step("check")["errors"] == 0
    step("apply", steps.planned(step("plan")))
    live = cloud.live()
    assert weights(live["a.com", cloud.rule("a.com", "/")["url"]]) == {("10.0.0.1", 81): 2, ("10.0.0.2", 81): 1}
    assert weights(live["a.com", cloud.rule("a.com", "/x")["url"]]) == {}
    assert [one for one in step("status")["trouble"] if one["level"] == "error"] == []
    assert cloud.listener()["certificates"] and ("redirect" in str(cloud.listener(80)) or api == "bmlb3")


@pytest.mark.parametrize("target", PROVIDERS)
@pytest.mark.parametrize("guard", ["deny all;", "internal;", "return 403;", f"auth_basic on; {APP}"])
def test_what_is_closed_on_purpose_says_so(imported, target, guard):
    [content] = imported(site(ROOT, f"location /admin/ {{ {guard} }}"), target)["listeners"]
    assert route(content, "a.com/admin/x")["closed"] and "closed" not in route(content, "a.com/")
    assert all(rule["closed"] for rule in content["rules"] if "admin" in rule["url"])
    assert [one for one in lint(content) if one["level"] == "error"] == []


@pytest.mark.parametrize("target", PROVIDERS)
@pytest.mark.parametrize(
    ("lines", "closed", "served"),
    [
        (["location /admin/ { deny all; }", *proxied("~ php$")], "/admin/a.php", "/a.php"),
        (["location ~ /[.]git { deny all; }", *proxied("^~ /app")], "/app/.git", "/app/a"),
        ([*proxied("~ ^/a", "~ ^/ab"), "location ~ ^/b { deny all; }"], "/b", "/ab"),
        (['if ($uri ~ "^/internal") { return 403; }', *proxied("^~ /in")], "/internal/a", "/in"),
        ([f"location /x {{ rewrite ^/x/old /new permanent; {APP} }}"], "/x/old", "/x/a"),
        (["location ~ /[.](?!well-known) { deny all; }"], "/.git", "/a"),
        ([f"location ~ [.]({'|'.join(f'kind{n}' for n in range(50))})$ {{ deny all; }}"], "/a.kind49", "/a.kind50"),
    ],
    ids=["crossing regex", "crossing prefix", "covered regex", "if", "rewrite", "lookahead", "long regex"],
)
def test_only_the_paths_that_nginx_turns_away_are_closed(imported, target, lines, closed, served):
    result = imported(site(ROOT, *lines), target)
    assert not is_forwarded(result, f"a.com{closed}") and is_forwarded(result, f"a.com{served}")


def goes_to(result, port, url):
    [content] = [one for one in result["listeners"] if one["listener"]["port"] == port]
    if content["listener"].get("redirect_port"):
        return "https"
    answer = route(content, url)
    [rule] = [one for one in content["rules"] if (one["domain"], one["url"]) == (answer["domain"], answer["url"])]
    return rule.get("pool") or ("https" if "redirect" in rule else "closed" if "closed" in rule else "app")


TO_HTTPS = "return 301 https://$host$request_uri;"
SECURE = site("listen 443 ssl;", ROOT)


@pytest.mark.parametrize("target", PROVIDERS)
@pytest.mark.parametrize(
    "text",
    [
        site(f"if ($host = a.com) {{ {TO_HTTPS} }} return 404;") + SECURE,
        site(f"if ($host ~ ^a[.]) {{ {TO_HTTPS} }}", "return 404;") + SECURE,
        site("listen 80; listen 443 ssl; if ($server_port !~ 443){ rewrite ^(/.*)$ https://$host$1 permanent; }", ROOT),
        site(f'listen 80; listen 443 ssl; if ( $scheme != "https" ) {{ {TO_HTTPS} }}', ROOT),
        site('listen 80; listen 443 ssl; set $a 0; if ($https = "") { set $a 1; }', f"if ($a) {{ {TO_HTTPS} }}", ROOT),
        site("rewrite ^ https://$server_name$request_uri? permanent;") + SECURE,
        f"server {{ {TO_HTTPS} }}" + SECURE,
        f"server {{ server_name _; location / {{ {TO_HTTPS} }} }}" + site("listen 443 ssl;", *proxied("/x")),
    ],
    ids=["certbot", "host regex", "panel", "scheme", "variable", "rewrite", "no name", "no root"],
)
def test_the_usual_redirects_to_https_carry_over(imported, target, text):
    result = imported(text, target)
    assert goes_to(result, 80, "a.com/x") == ("closed" if target == "bmlb" else "https")
    assert goes_to(result, 443, "a.com/x") == "app"


def test_a_condition_on_the_host_holds_for_that_host_alone(imported):
    result = imported(site("server_name *.a.com; if ($host = x.a.com) { return 403; }", ROOT))
    assert [goes_to(result, 80, host) for host in ("a.com/", "x.a.com/", "y.a.com/")] == ["app", "closed", "app"]


OFFICE = "allow 10.0.0.0/8; deny all;"


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        *((body, "nginx-80") for body in ("root /srv;", "fastcgi_pass unix:/a;", "proxy_pass http://127.0.0.1:3000;")),
        *(
            (f"{guard} {APP}", "nginx-80")
            for guard in ("auth_basic a;", "unheard_of 1;", "if ($arg_a) { return 403; }")
        ),
        ("try_files $uri /index.php?$args;", "nginx-80"),
        (APP, "app"),
        ("deny all;", "closed"),
        (OFFICE, "closed"),
        ("include gone.conf;", "closed"),
        ("limit_except GET { allow 10.0.0.1; deny all; }", "closed"),
        ("if ($outsider) { return 403; }", "closed"),
        ("if ($ssl_client_verify != SUCCESS) { return 403; }", "closed"),
        ("rewrite ^/x(.*) /office$1 last;", "closed"),
        ("try_files $uri /office/a;", "closed"),
        ("try_files $uri @hop;", "closed"),
        ("error_page 404 /office/404.html;", "closed"),
        ("index staff.php;", "closed"),
    ],
)
def test_the_fallback_gets_all_that_nginx_can_still_guard(imported, body, expected):
    variables = "geo $office { default 0; 10.0.0.0/8 1; } map $office $outsider { 0 1; }"
    others = f"location /office/ {{ {OFFICE} }} location = /x/staff.php {{ {OFFICE} }}"
    text = site(ROOT, f"location /x {{ {body} }}", others, "location @hop { rewrite ^ /office/b; }") + variables
    result = imported(text, fallback=["10.0.0.9"])
    assert [goes_to(result, 80, f"a.com{path}") for path in ("/x/1", "/office/", "/")] == [expected, "closed", "app"]
    assert at(result, 3)["fallback"] == (expected == "nginx-80")


def test_a_rewrite_that_gets_past_the_servers_own_answer_into_a_guard_stays_closed(imported):
    text = site("rewrite ^/a /office last; rewrite ^/b /open last; return 404;", f"location /office {{ {OFFICE} }}")
    result = imported(text, fallback="10.0.0.9")
    assert [goes_to(result, 80, f"a.com/{path}") for path in "abc"] == ["closed", "nginx-80", "closed"]


def test_a_locations_answer_for_some_paths_does_not_get_past_the_servers_guard(imported):
    text = site("if ($arg_a) { return 403; }", "location / { if ($uri = /a) { return 200 hush; } }")
    assert "hush" not in str(imported(text, "ucloud_alb"))


BOTH = site(f"listen 80; listen 443 ssl; if ($scheme = http) {{ {TO_HTTPS} }}", "root /srv;")


@pytest.mark.parametrize(
    ("target", "port", "ports", "words"),
    [
        ("bmlb", 8443, {"nginx-80": 80, "nginx-443": 8443}, "site.conf:2), or a redirect to HTTPS will loop"),
        ("clb", None, {"nginx-443": 443}, "port 443, over TLS"),
        ("clb", 80, {"nginx-443": 443}, "port 443, over TLS"),
    ],
)
def test_https_never_goes_to_the_port_that_redirects_to_it(imported, target, port, ports, words):
    result = imported(BOTH, target, fallback=[{"ip": "10.0.0.9"} | ({"port": port} if port else {})])
    assert {
        name: pool[0]["port"] for one in result["listeners"] for name, pool in one.get("pools", {}).items()
    } == ports
    changes, moved = report(result).split("To change on the fallback")[1].split("sent to the fallback")
    assert words in changes and "set_real_ip_from" in changes and "files from disk" in moved


@pytest.mark.parametrize(
    ("fallback", "message"),
    [
        ([], "fallback: is empty"),
        ("127.0.0.1", "cannot reach"),
        ("10.0.0.9:80", "has a port"),
        ([{"port": 80}], r"fallback\[0\]"),
        ("10.0.0.9", "needs a plain port for port 443"),
        ({443: [{"ip": "10.0.0.9", "port": 80}]}, "could loop"),
    ],
)
def test_a_fallback_that_cannot_work_is_refused(imported, fallback, message):
    with pytest.raises(AnsibleFilterError, match=message):
        imported(BOTH, "bmlb", fallback=fallback)


@pytest.mark.parametrize("target", PROVIDERS)
def test_a_pool_of_several_servers_gets_a_probe_that_any_answer_passes(imported, target):
    text = site("server_name *.b.com;", "location / { proxy_pass http://web; }", *proxied("/one"))
    [content] = imported(text + "upstream web { server 10.0.0.1; server 10.0.0.2; }", target)["listeners"]
    if target == "ucloud_alb":
        assert content["listener"]["health_check"] and content["listener"]["health_type"] == "Port"
    else:
        probes = {(rule["url"], len(rule.get("health_codes", ())), rule["health_check"]) for rule in content["rules"]}
        assert probes == {("/", 5, True), ("/one", 0, False)}
