# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""What Ansible packs and sends when it runs a module."""

from __future__ import annotations

import base64
import io
import json
import re
import zipfile

from ansible_collections.l7lb.cloud.tests.unit.support.modules import run_ansible

FOLDERS = {"bmlb": {"bmlb", "tencent"}, "clb": {"clb", "tencent"}, "ucloud_alb": {"ucloud_alb"}}


def test_a_payload_holds_no_other_vendor_and_nothing_of_the_controller(real_cloud, tmp_path):
    module = f"{real_cloud.provider}_forward_rule"
    arguments = json.dumps(real_cloud.connection | {"listener": 443, "rules": []})
    keep = {"ANSIBLE_KEEP_REMOTE_FILES": "1", "ANSIBLE_PIPELINING": "0", "ANSIBLE_REMOTE_TMP": str(tmp_path / "sent")}
    code, output = run_ansible("ansible", "localhost", "-m", f"l7lb.cloud.{module}", "-a", arguments, **keep)
    assert code == 0, output

    [wrapper] = (tmp_path / "sent").glob("*/AnsiballZ_*.py")
    # The wrapper holds a zip file in base64, under a name that varies with ansible-core.
    [encoded] = re.findall(r"UEsDB[A-Za-z0-9+/=]+", wrapper.read_text())
    with zipfile.ZipFile(io.BytesIO(base64.b64decode(encoded))) as payload:
        names = "\n".join(payload.namelist())
    assert set(re.findall(r"/l7lb/cloud/plugins/(\w+)/", names)) == {"modules", "module_utils"}
    assert set(re.findall(r"/_providers/(\w+)/", names)) == FOLDERS[real_cloud.provider]
