# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Generated changes of rules, and two judges of what they move that share no code with the collection.

One tries every short request over a small alphabet. The other has the library interegular decide, for paths of any length.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from urllib.parse import unquote, urlsplit

import interegular

from .matcher import declared_rule_for

PROVIDERS = ("bmlb", "clb", "ucloud_alb")
_LITERALS = ("/", "/a", "/a/", "/ab", "/a/b", "/b", "/b.a", "/A", "/1")
_ATOMS = ("a", "a", "b", "b", "/", "/", "1", "A", ".", "[.]", "[ab]", "[^/]", "[^a]", "[0-9]", "[a-z]")
_NAMES = ("a.b", "a.a.b", "b.a", "*.b", "*.a.b", "a.*", "a.a.*")
_HOST_REGEXES = ("^a+[.]", "^[ab][.][ab]$", "(bb|aa)$", "^b.*a$", "(a[.]a)")


def _texts(letters, longest):
    return ["".join(text) for length in range(longest + 1) for text in product(letters, repeat=length)]


def _is_resolved(path):
    return "//" not in path and not {".", ".."} & set(path.split("/"))


PATHS = [path for text in dict.fromkeys(_texts("ab/.1A", 3) + _texts("ab/", 5)) if _is_resolved(path := f"/{text}")]
HOSTS = [host for host in _texts("ab.", 5) if all(host.split("."))] + ["c"]


def _sequence(chance, depth, counted):
    parts = []
    for _part in range(chance.randint(1, 3)):
        if depth and chance.random() < 0.25:
            atom = f"({_sequence(chance, depth - 1, counted)}|{_sequence(chance, depth - 1, counted)})"
        else:
            atom = chance.choice(_ATOMS)
        repeats = ["*", "+", "?", *(["{2}", "{1,2}"] if counted else [])]
        parts.append(atom + (chance.choice(repeats) if chance.random() < 0.3 else ""))
    return "".join(parts)


def _regex(chance, counted):
    return chance.choice(["^/", "^/", ""]) + _sequence(chance, 1, counted) + chance.choice(["$", ""])


def _url(chance, provider):
    if provider == "ucloud_alb":
        literal = "^" + chance.choice(_LITERALS).replace(".", "[.]") + chance.choice(["", "$"])
        return literal if chance.random() < 0.4 else _regex(chance, counted=False)
    if chance.random() < 0.4:
        return chance.choice(["~", "~", "~*"]) + _regex(chance, counted=True)
    return chance.choice(["", "", "", "=", "^~"]) + chance.choice(_LITERALS)


def change_of_rules(chance, provider, domains=1):
    """Old and new rules. Those in both keep their order, as live rules do."""
    regexes = [("" if provider == "ucloud_alb" else "~") + text for text in _HOST_REGEXES]
    names = chance.sample([*_NAMES, *regexes, *["_"] * (provider == "bmlb")], domains) if domains > 1 else ["a.b"]
    rules = []
    for domain in names:
        urls = [_url(chance, provider) for _rule in range(chance.randint(*(4, 7) if domains == 1 else (2, 3)))]
        # nginx refuses a plain and a ^~ prefix of the same text.
        rules += [{"domain": domain, "url": url} for url in {url.removeprefix("^~"): url for url in urls}.values()]
    if provider == "ucloud_alb":
        rules = [rule | {"match_mode": "wildcard" if rule["domain"] in _NAMES else "regex"} for rule in rules]
    # Whole domains come and go too, but the order of those that stay does not change.
    fates = {domain: chance.choice(["both"] * 3 + ["old", "new"] * (domains > 1)) for domain in names}
    sides = [chance.choice(["both", "old", "new"]) for _rule in rules]
    return [
        _with_default(
            chance,
            provider,
            [r for r, own in zip(rules, sides, strict=True) if {own, fates[r["domain"]]} <= {side, "both"}],
        )
        for side in ("old", "new")
    ]


def _with_default(chance, provider, rules):
    if provider != "clb" or not rules:
        return rules
    rules = [rule | {"health_check": False} for rule in rules]
    default = chance.choice([rules[0], rules[0], rules[-1]])["domain"]
    return [rule | {"default_domain": True} if rule["domain"] == default else rule for rule in rules]


def host_and_path(url):
    """Of a listed request, as the service sees them."""
    parts = urlsplit(url)
    path = unquote(parts.path, encoding="latin-1")
    assert _is_resolved(path) and not parts.query and not parts.fragment, url
    return parts.hostname, path


def pair_of(move):
    return tuple(side and (side["domain"], side["url"] or "") for side in (move["before"], move["after"]))


def pair_for(provider, old, new, host, path):
    return declared_rule_for(provider, old, host, path), declared_rule_for(provider, new, host, path)


def by_brute_force(provider, old, new):
    """The pairs of rules between which some short request moves, each with such a request."""
    # Hosts that reach the same two domains fare alike, so one of them is enough.
    catch_all = [[rule | {"url": "/"} for rule in rules] for rules in (old, new)]
    hosts = {pair_for(provider, *catch_all, host, "/"): host for host in reversed(HOSTS)}.values()
    pairs = {pair_for(provider, old, new, *request): request for request in product(hosts, reversed(PATHS))}
    return {pair: request for pair, request in pairs.items() if pair[0] and pair[0] != pair[1]}


@cache
def _machine(text):
    return interegular.parse_pattern(text).to_fsm()


@cache
def language(provider, url):
    """The texts that a url matches, as interegular's automaton."""
    if provider != "ucloud_alb" and not url.startswith("~"):
        text = url.lstrip("=^~").replace(".", "[.]") + ("" if url.startswith("=") else ".*")
    else:
        text = url.removeprefix("~*").removeprefix("~")
        text = (text[1:] if text.startswith("^") else f".*{text}") + ".*"
        text = ("(?i)" if url.startswith("~*") else "") + text.removesuffix("$.*")
    return _machine(text)


@cache
def _resolved_paths():
    return _machine("/.*") - _machine(".*(//.*|/[.]{1,2}(/.*)?)")


def regions(provider, rules):
    """For the rules of one domain: the paths that each url serves. None has those that no url serves."""

    def rank(url):
        if provider == "ucloud_alb" or url.startswith("~"):
            return 2, 0
        return {"=": 0, "^": 1, "/": 3}[url[0]], -len(url)

    left, served = _resolved_paths(), {}
    for url in sorted((rule["url"] for rule in rules), key=rank):
        served[url], left = left & language(provider, url), left - language(provider, url)
    return served | {None: left}


def by_library(provider, old, new):
    """For the rules of one domain: the pairs of urls between which any path moves."""
    pairs = product(regions(provider, old).items(), regions(provider, new).items())
    return {(one, other) for (one, had), (other, gets) in pairs if one and one != other and not had.isdisjoint(gets)}
