# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Imports one nginx server with many locations."""

from __future__ import annotations

from harness import main


def importing(bench, count):
    """Of each 100 locations, 90 are prefixes, 5 exact paths, 4 regexes, and one is closed."""
    lines = ["upstream web { server 10.0.0.1; server 10.0.0.2; }", "server { server_name shop.example.com;"]
    for number in range(count):
        kind = number % 100
        head = f"/app{number}/" if kind < 91 else f"= /page{number}" if kind < 96 else rf"~ ^/v{number}/\d+$"
        lines.append(
            f"location {head if number else '/'} {{ {'deny all' if kind == 90 else 'proxy_pass http://web'}; }}"
        )
    path = bench.folder / f"nginx-{count}.conf"
    path.write_text("\n".join([*lines, "}"]))
    claim = f"('{path}' | l7lb.cloud.from_nginx('clb')).listeners[0].rules | length == {count}"
    return lambda: bench.ad_hoc("ansible.builtin.assert", {"that": claim})


def nginx_import(bench):
    small, ping = bench.beside_ping(importing(bench, 1000))
    large = importing(bench, 5000)()
    for title, run, baseline, name, most in (
        ("`from_nginx`, 1,000 locations in one server", small, ping, "ping", 3),
        ("`from_nginx`, 5,000 locations in one server", large, small, "1,000 locations", 5),
    ):
        ratio = run.seconds / baseline.seconds
        figure = f"{run.seconds:.2f} s ({ratio:.2f}x), {run.megabytes:.0f} MB"
        bench.report(title, figure, f"{name}: {baseline.seconds:.2f} s", f"{most}x", ratio <= most)


if __name__ == "__main__":
    main({"nginx_import": nginx_import})
