# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Generated listeners and declarations, over few enough names that they meet."""

from __future__ import annotations

import string

from hypothesis import strategies as st

DOMAINS = ("a.com", "x.a.com", "*.a.com", "b.org")
TENCENT_URLS = ("/", "/a", "/a/b", "=/a", "^~/s", r"~\.png$", "~*^/a/img")
UCLOUD_URLS = ("^/", "^/a", "^/a/b", "^/a$", "^/s", "[.]png$")

_TENCENT_SETTINGS = {
    "balance_mode": st.sampled_from(["wrr", "ip_hash"]),
    "session_expire": st.sampled_from([0, 30, 3600]),
    "health_check": st.booleans(),
    "health_interval": st.sampled_from([5, 300]),
    "healthy_threshold": st.sampled_from([2, 10]),
    "unhealthy_threshold": st.sampled_from([3, 9]),
    "health_codes": st.sampled_from([["2xx"], ["1xx", "3xx", "5xx"]]),
    "health_path": st.sampled_from(["/", "/ping"]),
}
_SETTINGS = {
    "bmlb": _TENCENT_SETTINGS,
    "clb": _TENCENT_SETTINGS | {"health_method": st.sampled_from(["GET", "HEAD"]), "health_timeout": st.integers(2, 4)},
    "ucloud_alb": {
        "skip_when_empty": st.booleans(),
        "insert_headers": st.sampled_from([[], [{"name": "X-A", "value": "1"}], [{"name": "X-B", "system": "ALBID"}]]),
        "remove_headers": st.sampled_from([[], ["X-Real-IP"]]),
    },
}
_TENCENT_READINGS = {
    "omitted_on_modify": st.sampled_from(["keep", "reset"]),
    "batches": st.sampled_from(["accept", "refuse", "partial"]),
    "visible": st.sampled_from(["at_end", "at_once"]),
    "task_seconds": st.sampled_from([0, 2]),
}
_READINGS = {
    "bmlb": _TENCENT_READINGS
    | {
        "same_url_on_modify": st.sampled_from(["accept", "duplicate"]),
        "last_path": st.sampled_from(["keeps_domain", "removes_domain"]),
        "delete_with_children": st.sampled_from(["cascade", "refuse"]),
        "backend_writes": st.sampled_from(["immediate", "task", "delayed"]),
        "read_back_defect": st.booleans(),
    },
    "clb": _TENCENT_READINGS,
    "ucloud_alb": {
        "omitted_on_modify": st.sampled_from(["keep", "reset"]),
        "duplicates": st.sampled_from(["accept", "refuse"]),
        "new_targets": st.sampled_from(["stay_out", "join_default"]),
    },
}


def readings(cloud):
    """The sandbox's options: every way to read what the vendor leaves open."""
    shared = {"shuffle": st.booleans(), "empty_lists": st.sampled_from(["list", "null"])}
    return st.fixed_dictionaries(_READINGS[cloud.provider] | shared)


def backends(cloud, fewest=0):
    lightest = 1 if cloud.provider == "ucloud_alb" else 0
    hosts = st.dictionaries(st.integers(1, 5), st.sampled_from([lightest, 10, 50]), min_size=fewest, max_size=3)
    return hosts.map(lambda weights: [cloud.host(number, weight=weight) for number, weight in weights.items()])


def rule_sets(cloud, required=None, optional=None, settings=True):
    urls = UCLOUD_URLS if cloud.provider == "ucloud_alb" else TENCENT_URLS
    keys = st.tuples(st.sampled_from(DOMAINS), st.sampled_from(urls))
    options = st.fixed_dictionaries(
        required or {}, optional=(_SETTINGS[cloud.provider] if settings else {}) | (optional or {})
    )

    def complete(domain, url, more):
        probe = {} if cloud.provider == "ucloud_alb" else {"health_domain": domain.replace("*", "w")}
        return {"domain": domain, "url": url, **probe, **more}

    def listed(drawn):
        rules = [complete(*key, more) for key, more in drawn.items()]
        # A regex behind one that covers it is refused, and among these the broader is the shorter.
        return sorted(rules, key=lambda rule: -len(rule["url"])) if cloud.provider == "ucloud_alb" else rules

    return st.dictionaries(keys, options, max_size=7).map(listed)


_ODD_CHARACTERS = string.punctuation + " Z9\u00e9\u4e2d"
_SHAPES = ("a{}b", "{}c", "d{}")
_EDGES = (32, 40, 63, 80, 120, 128, 200, 255)
_WIDE_DOMAINS = ("{}.com", "w.{}", "*.{}.com", "{}.*", ".{}", "*{}", "{}*", "{}.", "{}:80")
_WIDE_KEYS = {
    "tencent": ((*_WIDE_DOMAINS, "~{}", r"~^{}\.com$"), ("/{}", "=/{}", "^~/{}", "~^/{}", "~*{}$", "~ /{}", "{}")),
    "ucloud_alb": ((*_WIDE_DOMAINS, "({})", "^{}[.]com$"), ("^/{}", "/{}$", "(?i)^/({})", "{}")),
}


def _one_of(rng, *choices):
    return rng.choice(choices)


def _of_length(form, length):
    return form.format("a" * (length - len(form.format(""))))


def _wide_text(rng, *forms):
    """Text in one of the forms: often plain, else with an odd character, or with a length at the edge of a limit."""
    form, kind = _one_of(rng, *forms), rng.randint(0, 7)
    if kind == 7:
        return _of_length(form, rng.choice(_EDGES) + rng.randint(0, 1))
    odd = _one_of(rng, *_ODD_CHARACTERS) if kind > 4 else ""
    return form.format(rng.choice(_SHAPES).format(odd))


def _around(rng, low, high):
    """A number of a range, most often an end of it, and at times just outside."""
    return _one_of(rng, *[low, low + 1, (low + high) // 2, high] * 4, low - 1, high + 1)


def _wide_tencent_settings(rng, clb):
    settings = {
        "balance_mode": lambda: _one_of(rng, "wrr", "ip_hash", "least_conn" if clb else "wrr"),
        "session_expire": lambda: _around(rng, 30, 86400 if clb else 3600),
        "health_check": lambda: rng.random() < 0.5,
        "health_interval": lambda: _around(rng, 2 if clb else 5, 300),
        "healthy_threshold": lambda: _around(rng, 2, 10),
        "unhealthy_threshold": lambda: _around(rng, 2, 10),
        "health_codes": lambda: _one_of(rng, ["2xx"], ["1xx", "5xx"], []),
        "health_path": lambda: _wide_text(rng, "/{}"),
        "health_domain": lambda: _wide_text(rng, "{}.com", "w.{}.com"),
    }
    of_clb = {
        "health_method": lambda: _one_of(rng, "GET", "HEAD"),
        "health_timeout": lambda: _one_of(rng, 5, _around(rng, 2, 60)),
        "backend_protocol": lambda: _one_of(rng, "HTTP", "HTTPS", "GRPC"),
    }
    return settings | (of_clb if clb else {})


def _wide_ucloud_settings(rng):
    return {
        "match_mode": lambda: _one_of(rng, "regex", "wildcard"),
        "skip_when_empty": lambda: rng.random() < 0.5,
        "insert_headers": lambda: [
            {"name": _wide_text(rng, "X-{}"), _one_of(rng, "value", "from_header"): _wide_text(rng, "{}")}
        ],
        "fixed_response": lambda: (
            {"status": _around(rng, *_one_of(rng, (200, 299), (400, 599)))} | {"body": _wide_text(rng, "{}")}
        ),
        "cors": lambda: {
            "allow_origins": [_wide_text(rng, "https://{}.com", "http://*.{}:65535")],
            "allow_headers": [_wide_text(rng, "{}")],
            "max_age": _around(rng, -1, 172800),
        },
    }


def wide_keys(provider):
    """Every form of domain and of url, with every odd character, and with each length at the edge of a limit."""
    domains, urls = _WIDE_KEYS["ucloud_alb" if provider == "ucloud_alb" else "tencent"]

    def texts(form):
        yield from (form.format(shape.format(odd)) for shape in _SHAPES for odd in ("", *_ODD_CHARACTERS))
        yield from (_of_length(form, edge + over) for edge in _EDGES for over in (0, 1))

    yield from ((domain, "/") for form in domains for domain in texts(form))
    yield from (("a.com", url) for form in urls for url in texts(form))


def wide_rules(rng, cloud, live=False):
    """Rules on both sides of every limit of grammar, length and range. If 'live', they have only to be a seed."""
    ucloud = cloud.provider == "ucloud_alb"
    domains, urls = _WIDE_KEYS["ucloud_alb" if ucloud else "tencent"]
    settings = _wide_ucloud_settings(rng) if ucloud else _wide_tencent_settings(rng, cloud.provider == "clb")
    rules = {}
    for number in range(8):
        rule = cloud.rule(f"n{number}.com", "/")
        # Mostly one part at a time, so that a fault in one does not hide what becomes of the other.
        part = rng.randint(0, 4)
        if part in (0, 1, 4):
            rule["domain"] = _wide_text(rng, *domains)
        if part in (2, 4):
            rule["url"] = _wide_text(rng, *urls)
        rule |= {name: value() for name, value in settings.items() if rng.randint(0, 3) == 3}
        if not ucloud and not live:
            rule.setdefault("health_check", "health_domain" in rule or part in (2, 3))
        if "fixed_response" not in rule:
            rule["backends"] = [cloud.host(1, port=_one_of(rng, 1, 65535), weight=_one_of(rng, 1, 100))]
        # Rules that differ in spelling alone are twins, which no export holds.
        rules["".join(filter(str.isalnum, rule["domain"].lower()))] = rule
    return list(rules.values())
