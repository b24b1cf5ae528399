# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Which rule of the sandbox's state serves a request. Written apart from the collection's own routing."""

from __future__ import annotations

import re

HOSTS = ("a.com", "x.a.com", "y.a.com", "b.org", "other.net")
PATHS = ("/", "/a", "/a/b/c", "/a/img/x.png", "/a/x.png", "/s/x.png", "/x.png", "/z")
REQUESTS = [(host, path) for host in HOSTS for path in PATHS]


def _domain(domains, host, regex_mark):
    """'domains' come in the order in which their regexes win."""
    if host in domains:
        return host
    domains = [domain for domain in domains if domain]
    leading = [one for one in domains if one.startswith("*") and host.endswith(one[1:]) and host != one[1:]]
    trailing = [one for one in domains if one.endswith(".*") and host.startswith(one[:-1]) and host != one[:-1]]
    regexes = [one for one in domains if one.startswith(regex_mark) and re.search(one.removeprefix("~"), host)]
    return max(leading or trailing or regexes[:1], key=len, default=None)


def _tencent(rules, host, path):
    default = next((rule["domain"] for rule in rules if rule.get("default_domain")), "_")
    domain = _domain([rule["domain"] for rule in rules], host, "~") or default
    urls = {rule["url"]: rule for rule in rules if rule["domain"] == domain}  # in the order of their creation
    firm = [url for url in urls if url.startswith("^~") and path.startswith(url[2:])]
    regexes = [u for u in urls if u[0] == "~" and re.search(u.lstrip("~*"), path, re.I if u[1] == "*" else 0)]
    plain = [url for url in urls if url.startswith("/") and path.startswith(url)]
    ranked = [f"={path}", *sorted(firm, key=len, reverse=True), *regexes, *sorted(plain, key=len, reverse=True)]
    return next((urls[url] for url in ranked if url in urls), None)


def _ucloud(rules, host, path):
    rules = [
        r for r in rules if r["domain"] == "_" or r["backends"] or r.get("fixed_response") or not r["skip_when_empty"]
    ]
    domains = [rule["domain"] for rule in reversed(rules)]
    domain = _domain(domains, host, ("^", "(")) or (".*" if ".*" in domains else "_")
    latest_first = [rule for rule in reversed(rules) if rule["domain"] == domain]
    return next((rule for rule in latest_first if re.search(rule.get("url") or "", path)), None)


def rule_for(provider, rules, host, path):
    return (_ucloud if provider == "ucloud_alb" else _tencent)(rules, host, path)


def declared_rule_for(provider, rules, host, path):
    """The domain and url that serve a request once these declared rules are created, or None."""
    if provider == "ucloud_alb":
        rules = [{"domain": "_", "url": ""}, *({"backends": [], "skip_when_empty": False} | r for r in reversed(rules))]
    rule = rule_for(provider, rules, host, path)
    return rule and (rule["domain"], rule["url"])


def serves(rule):
    backends = rule["backends"] if rule else ()
    working = any(b["weight"] and b.get("enabled", True) and b["health"] != "unhealthy" for b in backends)
    return working or bool(rule and rule.get("fixed_response"))


def served(cloud):
    """For each sample request that is served now, the domain that serves it."""
    rules = cloud.listener()["rules"]
    found = {request: rule_for(cloud.provider, rules, *request) for request in REQUESTS}
    return {request: rule["domain"] for request, rule in found.items() if serves(rule)}


def is_stray(provider, rules, host):
    """Whether only CLB's default domain takes a host, and was never meant to. No promise covers such a host."""
    default = next((rule["domain"] for rule in rules if rule.get("default_domain")), "")
    if provider != "clb" or default == "default.invalid" or _domain([rule["domain"] for rule in rules], host, "~"):
        return False
    return host.removeprefix("www.") != default.removeprefix("*.").removeprefix("www.")
