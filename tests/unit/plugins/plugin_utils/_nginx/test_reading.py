# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Reading nginx's files: its syntax, copies from another machine, and the output of nginx -T."""

from __future__ import annotations

import pytest

from ansible_collections.l7lb.cloud.plugins.module_utils._model.problems import RefusalError
from ansible_collections.l7lb.cloud.plugins.plugin_utils._nginx.directives import (
    MISSING_INCLUDE,
    default_prefix,
    read_configuration,
)


def site(body):
    return f"server {{ listen 80; server_name a.com; {body} }}"


@pytest.fixture
def read(tmp_path):
    """Write files, where '-> path' is a link, and give the first one's server after its listen and server_name."""

    def run(files, root=None):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            if text.startswith("-> "):
                (tmp_path / name).symlink_to(text[3:])
            else:
                (tmp_path / name).write_bytes(text.encode())
        path = str(tmp_path / next(iter(files)))
        main = read_configuration(path, default_prefix(path), root=root and str(tmp_path / root))
        return main.first("http").first("server").block[2:]

    return run


def names(block):
    return [one.name for one in block]


@pytest.mark.parametrize(
    "lua", ["--[[ it's ]]", "-- it's }\n", "--[==[ ]] ' } ]==]", 'x = {\'}\', "\\"}", [[}]]}', "n = #t"]
)
def test_lua_hides_nothing_after_it(read, lua):
    block = read({"a": site(f"access_by_lua_block {{ {lua} }} deny all; set_by_lua_block $a{{ {lua} }}")})
    assert [(one.name, one.args) for one in block] == [
        ("access_by_lua_block", []),
        ("deny", ["all"]),
        ("set_by_lua_block", ["$a"]),
    ]


@pytest.mark.parametrize(
    ("text", "args"),
    [
        ("try_files ${uri} @app;", ["${uri}", "@app"]),
        ("x a#b it's a}b # c;\n '' \"\\\";\";", ["a#b", "it's", "a}b", "", '";']),
        ('if ($a = "b"){}', ["($a", "=", "b", ")"]),
        ("x a # b\r c\r\n;", ["a"]),
    ],
)
def test_words_end_where_nginx_ends_them(read, text, args):
    assert [one.args for one in read({"a": "\ufeff" + site(text)})] == [args]


@pytest.mark.parametrize("text", ["x_by_lua_block { --[[ }", "x 'a'b;", "'x;"])
def test_what_is_never_closed_is_refused_with_its_line(read, text):
    with pytest.raises(RefusalError, match="line 2"):
        read({"a": site("\n" + text)})


@pytest.mark.parametrize(("folder", "root"), [("copy", None), ("copy/etc/nginx", None), ("copy/etc/nginx", "copy")])
def test_absolute_paths_and_links_mean_the_copys_files(read, folder, root):
    files = {
        "nginx.conf": "include /usr/share/nginx/modules/*.conf; http { include /etc/nginx/on/*; }",
        "on/a": "-> /etc/nginx/all/a",
        "on/.a.swp": "}",
        "all/a": site("include /etc/nginx/mime.types; include on/../guard;"),
        "guard": "deny all;",
    }
    assert names(read({f"{folder}/{name}": text for name, text in files.items()}, root)) == ["deny"]


@pytest.mark.parametrize("root", [None, "copy"])
@pytest.mark.parametrize("name", ["{}/own/x", "{}/own/*", "../own/x", "file", "fil*", "folder/*", "loop"])
def test_a_copy_never_reads_the_controllers_files(read, tmp_path, name, root):
    files = {"copy/a": site(f"include {name.format(tmp_path)};"), "own/x": "allow all;", "copy/loop": "-> loop"}
    files |= {"copy/file": f"-> {tmp_path}/own/x", "copy/folder": "-> ../own"}
    assert names(read(files, root)) == [MISSING_INCLUDE]


def test_the_root_may_be_the_controllers_own(read, tmp_path):
    assert names(read({"conf/a": site(f"include {tmp_path}/own/*;"), "own/x": "deny all;"}, "/")) == ["deny"]


def test_only_stock_files_may_be_missing_unnoticed(read):
    stock = "include fastcgi_params; include /etc/letsencrypt/options-ssl-nginx.conf;"
    block = read({"a": site(f"{stock} include guard; include gone/*; include empty/*.conf;"), "empty/x": ""})
    assert names(block) == [MISSING_INCLUDE, MISSING_INCLUDE, "include"]


@pytest.mark.parametrize("text", ["include /srv/*.conf;", "upstream a { include b; }", "server { include names; }"])
def test_a_missing_file_that_may_hold_sites_is_refused(read, text):
    with pytest.raises(RefusalError, match=r"does not exist.*nginx -T"):
        read({"a": text + site("")})


DUMP = f"""nginx: the configuration file /etc/nginx/nginx.conf syntax is ok
# configuration file /etc/nginx/nginx.conf:
http {{ include sites/*; }}

# configuration file /etc/nginx/sites/a:
{site("include /srv/none/*; include /srv/guard;")}
# configuration file /srv/guard:

deny all;

nginx: configuration file /etc/nginx/nginx.conf test is successful
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_output_of_nginx_t_is_read_with_its_own_places(read, newline):
    block = read({"dump": DUMP.replace("\n", newline), "sites/0": "}"})
    assert list(map(str, block)) == ["deny (/srv/guard:2)"]


def test_a_comment_like_a_heading_cannot_cut_a_guard_off(read):
    with pytest.raises(RefusalError, match="which nothing includes"):
        read({"dump": DUMP.replace("deny", "# configuration file /old:\ndeny")})


def test_includes_that_double_are_refused(read):
    files = {str(level): f"include {level + 1}; include {level + 1};" for level in range(30)}
    with pytest.raises(RefusalError, match="more than 50,000 includes"):
        read(files | {"30": ""})
