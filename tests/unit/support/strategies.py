# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Generated listeners and declarations, over few enough names that they meet."""

from __future__ import annotations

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

    return st.dictionaries(keys, options, max_size=7).map(
        lambda drawn: [complete(*k, more) for k, more in drawn.items()]
    )
