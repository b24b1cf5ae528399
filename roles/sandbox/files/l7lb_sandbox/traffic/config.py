# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""nginx's configuration for a set of sites. Users' text enters it only through `_quoted`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..server import HOST
from ..sites import Location, Peer, Site, VirtualHost

# Opens the http block. Paths are relative to nginx's own folder.
PREAMBLE = """\
daemon off;
worker_processes 1;  # each worker would take the backends in turn by itself
error_log stderr emerg;
events { worker_connections 1024; }
http {
access_log off;
root no-files;
client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
client_max_body_size 1m; client_body_buffer_size 2m;  # in memory: root's workers may not write here
proxy_pass_request_body off; proxy_set_header Content-Length ""; proxy_buffering off;
proxy_next_upstream off;  # a second try would hide a failure
keepalive_timeout 0;  # a change closes idle connections, perhaps under a request
absolute_redirect off;
server_names_hash_bucket_size 512; server_names_hash_max_size 32768;
default_type text/plain;
geo $dollar { default "$"; }  # nginx has no escape for it
geo $nothing { default ""; }
"""
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "\\r"})


class Line(NamedTuple):
    """One line, and the rule or domain that goes with it if nginx rejects it."""

    text: str
    owner: str = ""


class ConfigWriter:
    """Writes the http block, given the local ports of the sites and of the backends' stand-ins."""

    def __init__(self, site_port: Callable[[Site], int], peer_port: Callable[[Peer], int]) -> None:
        self._site_port = site_port
        self._peer_port = peer_port
        self._upstream_numbers = itertools.count(1)
        self._upstreams: list[Line] = []

    def lines(self, sites: list[Site]) -> list[Line]:
        servers = [line for site in sites for line in self._site(site)]
        return [*map(Line, PREAMBLE.splitlines()), *self._upstreams, *servers]

    def _site(self, site: Site) -> Iterator[Line]:
        listen = f"listen {HOST}:{self._site_port(site)}"
        if site.stopped:
            yield Line(f"server {{ {listen}; return 444; }}")  # 444 hangs up
            return
        if not any(host.is_default for host in site.hosts):
            yield Line(f"server {{ {listen} default_server; return 404; }}")
        for host in site.hosts:
            yield Line(f"server {{ {listen}{' default_server' if host.is_default else ''};")
            yield from self._host(host, f"{site.provider} {site.balancer_name}:{site.port} {host.name}")
            yield Line("}")

    def _host(self, host: VirtualHost, place: str) -> Iterator[Line]:
        yield Line(f"server_name {_quoted(host.name)};", place)
        # The shortest prefix of all, for the requests that no rule takes.
        yield Line('location "" { return 404; }')
        for location in host.locations:
            owner = f"{place} {location.modifier}{location.path}"
            action = self._action(location, owner)
            yield Line(f"location {location.modifier} {_quoted(location.path)} {{ {action}; }}", owner)

    def _action(self, location: Location, owner: str) -> str:
        if location.fixed_response:
            status, body = location.fixed_response
            # Without a body, nginx would send its own error page.
            return f"return {status:d} {_quoted(body.replace('$', '${dollar}') or '$nothing')}"
        if not location.peers:
            return "return 503"
        # One for each rule, so that requests to another rule do not disturb its turns.
        name = f"rule{next(self._upstream_numbers)}"
        method = "" if location.balancing == "round_robin" else f"{location.balancing}; "
        servers = [f"server {HOST}:{self._peer_port(one)} weight={one.weight:d} max_fails=0;" for one in location.peers]
        self._upstreams.append(Line(f"upstream {name} {{ {method}{' '.join(servers)} }}", owner))
        return f"proxy_pass http://{name}"


def _quoted(text: str) -> str:
    return f'"{text.translate(_ESCAPES)}"'
