# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Says what is known of each directive. Whatever is not listed here may be a guard."""

from __future__ import annotations

import re

from .directives import Directive
from .servers import PASSES

# These turn a client away before its request is looked at, so not even a return gets past them.
TLS_GUARDS = ("ssl_verify_client", "ssl_reject_handshake")
# What the import reads, and acts on.
_READ = {
    *("server", "upstream", "location", "listen", "server_name", "return", "rewrite", "break"),
    *("if", "try_files", "internal", "allow", "deny", "ssl_certificate", "ssl_certificate_key", "ssl", "http2"),
    *TLS_GUARDS,
    *PASSES,
}
# What has no say in where a request goes, or in who may send it.
_TUNING = re.compile(
    r"(?!\w+_by_lua)(gzip|gunzip|brotli|zstd|ssl|open_(log_)?file_cache|keepalive|client|tcp|http2|http3|quic|types|"
    r"server_names|variables|map|fastcgi|uwsgi|scgi|grpc|log|resolver|charset|sendfile|lingering|autoindex|real_ip|"
    r"geo|geoip2?|aio|lua|limit_rate)(_\w+)?|(log|init|init_worker)_by_lua\w*|"
    r"proxy_(?!method$|set_body$|pass_request_|intercept_errors$|\w+_by_lua)\w+|limit_(req|conn)_\w+|"
    r"(access|error|rewrite)_log|(add|more_set|more_clear)_(headers?|trailer)|\w+_in_redirect|auth_basic_user_file|"
    r"root|alias|index|expires|etag|set|default_type|server_tokens|send_timeout|error_page|split_clients|satisfy|"
    r"large_client_header_buffers|reset_timedout_connection|set_real_ip_from|underscores_in_headers|absolute_redirect|"
    r"ignore_invalid_headers|chunked_transfer_encoding|output_buffers|postpone_output|directio|if_modified_since|"
    r"valid_referers|auth_request_set|auth_delay|recursive_error_pages|(connection|request)_pool_size|source_charset|"
    r"msie_padding|max_ranges|read_ahead|disable_symlinks|uninitialized_variable_warn"
)
# What changes the answer, or how often a client may ask, but not who may ask for what. An include that
# is still in the tree searched a folder, and found nothing.
_MISSED = re.compile(r"include|limit_req|limit_conn|proxy_intercept_errors|sub_filter\w*|ssi\w*|mirror\w*")

_UNITS = {"k": 2**10, "m": 2**20, "g": 2**30}
_SECONDS = {"ms": 0.001, "": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800, "M": 2592000, "y": 31536000}
_CLB_TIMEOUTS = ("proxy_read_timeout", "proxy_send_timeout", "send_timeout", "client_body_timeout")
# By target: the limits that its vendor documents, in nginx's words.
LIMITS = {"clb": {"client_max_body_size": "60m"} | dict.fromkeys(_CLB_TIMEOUTS, "60s")}


def is_tuning(directive: Directive) -> bool:
    return directive.name not in _READ and bool(_TUNING.fullmatch(directive.name))


def is_missed(directive: Directive) -> bool:
    return bool(_MISSED.fullmatch(directive.name)) and directive.args != ["off"]


def may_guard(directive: Directive) -> bool:
    """Return whether a directive is neither read by the import nor known to be harmless."""
    if directive.name in _READ or is_tuning(directive) or _MISSED.fullmatch(directive.name):
        return False
    # Without merged slashes, nginx matches other paths than a balancer does.
    return directive.args != ["off"] or directive.name == "merge_slashes"


def exceeds(directive: Directive, limit: str) -> bool:
    """Return whether a directive allows a greater size or a longer time than the limit."""
    amount = _size if directive.name.endswith("_size") else _time
    return amount("".join(directive.args)) > amount(limit)


def _size(text: str) -> float:
    size = sum(int(number) * _UNITS.get(unit, 1) for number, unit in re.findall("([0-9]{1,20})(.?)", text.lower()))
    return size or float("inf")


def _time(text: str) -> float:
    return sum(int(number) * _SECONDS[unit] for number, unit in re.findall("([0-9]{1,20})(ms|[smhdwMy]?)", text))
