# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""nginx's configuration for a set of sites. Users' text enters it only through `_quoted`."""

from __future__ import annotations

import hashlib
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import quote

from ..server import HOST
from ..sites import Location, Peer, Redirect, Site, Tls, VirtualHost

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
    """Writes the http block, given the local ports of the sites and of the backends' stand-ins.

    A site has the port "outer", for its clients, and perhaps "inner".
    """

    def __init__(self, site_port: Callable[[Site, str], int], peer_port: Callable[[Peer], int]) -> None:
        self.files: dict[str, str] = {}  # the certificates and keys that the lines name
        self._site_port = site_port
        self._peer_port = peer_port
        self._upstream_numbers = itertools.count(1)
        self._upstreams: list[Line] = []

    def lines(self, sites: list[Site]) -> list[Line]:
        servers = [line for site in sites for line in self._site(site)]
        return [*map(Line, PREAMBLE.splitlines()), *self._upstreams, *servers]

    def _site(self, site: Site) -> Iterator[Line]:
        port, tls = self._site_port(site, "outer"), site.tls
        if tls and site.by_name is not None:
            # nginx picks certificates and rules by the same names, so here each needs servers of its own.
            inner = self._site_port(site, "inner")
            yield from self._pick_certificate(site, tls, port, inner)
            port, tls = inner, None
        if site.stopped or site.redirect:
            action = _redirect(site.redirect) if site.redirect and not site.stopped else "return 444"  # 444 hangs up
            yield Line(f"server {{ {self._listen(port, tls, True)} {action}; }}")
            return
        if not any(host.is_default for host in site.hosts):
            yield Line(f"server {{ {self._listen(port, tls, True)} return 404; }}")
        for host in site.hosts:
            yield Line(f"server {{ {self._listen(port, tls and (host.tls or tls), host.is_default)}")
            yield from self._host(host, f"{_place(site)} {host.name}")
            yield Line("}")

    def _pick_certificate(self, site: Site, default: Tls, port: int, inner: int) -> Iterator[Line]:
        headers = 'proxy_set_header Host $http_host; proxy_set_header Content-Length "";'
        pass_on = f"location / {{ {headers} proxy_pass http://{HOST}:{inner}; }}"
        yield Line(f"server {{ {self._listen(port, default, True)} {pass_on} }}")
        for certificate in site.by_name or ():
            yield Line(f"server {{ {self._listen(port, replace(default, certificates=[certificate]), False)} {pass_on}")
            for name in certificate.names:
                # As regexes, since of those the first wins, and a certificate's * is for one label only.
                pattern = "~^" + "[^.]+".join(map(re.escape, name.lower().split("*"))) + "$"
                yield Line(f"server_name {_quoted(pattern)};", f"{_place(site)} certificate {certificate.id} {name}")
            yield Line("}")

    def _listen(self, port: int, tls: Tls | None, is_default: bool) -> str:
        listen = f"listen {HOST}:{port}{' default_server' if is_default else ''}"
        if tls is None:
            return f"{listen};"
        directives = [f"{listen} ssl", "ssl_protocols TLSv1.2 TLSv1.3"]
        for certificate in {one.algorithm: one for one in reversed(tls.certificates)}.values():
            directives.append(f"ssl_certificate {self._file(certificate.chain)}")
            directives.append(f"ssl_certificate_key {self._file(certificate.key)}")
        if tls.client_ca:
            directives.append(f"ssl_client_certificate {self._file(tls.client_ca.chain)}")
            directives += ["ssl_verify_client on", "ssl_verify_depth 9"]
        elif tls.is_mutual:
            directives.append("return 400")
        return "; ".join(directives) + ";"

    def _file(self, content: str) -> str:
        """Named after its content, so that the lines change whenever that does."""
        name = hashlib.sha256(content.encode(errors="replace")).hexdigest() + ".pem"
        self.files[name] = content
        return name

    def _host(self, host: VirtualHost, place: str) -> Iterator[Line]:
        yield Line(f"server_name {_quoted(host.name)};", place)
        # The shortest prefix of all, for the requests that no rule takes.
        yield Line('location "" { return 404; }')
        for location in host.locations:
            owner = f"{place} {location.modifier}{location.path}"
            action = self._action(location, owner)
            yield Line(f"location {location.modifier} {_quoted(location.path)} {{ {action}; }}", owner)

    def _action(self, location: Location, owner: str) -> str:
        if location.redirect:
            return _redirect(location.redirect)
        if location.fixed_response:
            status, body = location.fixed_response
            # Without a body, nginx would send its own error page.
            return f"return {status:d} {_quoted(_literal(body) or '$nothing')}"
        if not location.peers:
            return "return 503"
        # One for each rule, so that requests to another rule do not disturb its turns.
        name = f"rule{next(self._upstream_numbers)}"
        method = "" if location.balancing == "round_robin" else f"{location.balancing}; "
        servers = [f"server {HOST}:{self._peer_port(one)} weight={one.weight:d} max_fails=0;" for one in location.peers]
        self._upstreams.append(Line(f"upstream {name} {{ {method}{' '.join(servers)} }}", owner))
        return f"proxy_pass http://{name}"


def _place(site: Site) -> str:
    return f"{site.provider} {site.balancer_name}:{site.port}"


def _redirect(redirect: Redirect) -> str:
    host = _literal(redirect.domain) or "${host}"
    port = f":{redirect.port:d}" if redirect.port else ""
    path = _literal(quote(redirect.path, safe="/%:@!$&'()*+,;=", errors="replace"))
    rest = "$request_uri" if redirect.keeps_path else ""
    return f"return {redirect.status:d} {_quoted(f'{redirect.scheme}://{host}{port}{path}{rest}')}"


def _literal(text: str) -> str:
    """For the places where nginx reads variables."""
    return text.replace("$", "${dollar}")


def _quoted(text: str) -> str:
    return f'"{text.translate(_ESCAPES)}"'
