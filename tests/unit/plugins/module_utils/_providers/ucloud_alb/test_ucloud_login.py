# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Profiles that ucloud-cli has logged in through a browser."""

from __future__ import annotations

import json
import time

RULE = {"domain": "a.com", "url": "^/", "public_key": None, "private_key": None}


def test_keys_beside_an_expired_login_are_not_used(start_cloud, tmp_path):
    alb = start_cloud("ucloud_alb")
    (tmp_path / ".ucloud").mkdir()

    def log_in(seconds, keys):
        entry = {"profile": "default", "auth_mode": "oauth", "expires_at": int(time.time()) + seconds, **keys}
        (tmp_path / ".ucloud/credential.json").write_text(json.dumps([entry]))

    log_in(-1, alb.keys())
    assert "Log in again" in alb.refused(**RULE)["msg"] and alb.sandbox.calls == []
    log_in(3600, {})
    assert "a browser login and no keys" in alb.refused(**RULE)["msg"]
    log_in(3600, alb.keys())
    assert alb.run("forward_rule_info", listener=443, public_key=None, private_key=None)["rules"] is not None
