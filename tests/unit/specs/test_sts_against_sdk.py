# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The requests for a role's keys, and the sandbox's replies, against the vendor's models."""

from __future__ import annotations

import json
import warnings

import pytest
from tencentcloud.sts.v20180813 import models
from tencentcloud.sts.v20180813.sts_client import StsClient

from ansible_collections.l7lb.cloud.plugins.module_utils._http.transport import Transport
from ansible_collections.l7lb.cloud.tests.unit.support.roles import ways


def through_model(name, fields):
    """What the model keeps of the fields. It warns of any that it does not know."""
    model = getattr(models, name)()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.from_json_string(json.dumps(fields))
    return {name: value for name, value in json.loads(model.to_json_string()).items() if value is not None}


@pytest.mark.parametrize(("way", "action"), [("assumed", "AssumeRole"), ("web", "AssumeRoleWithWebIdentity")])
def test_the_models_take_request_and_reply_whole(start_cloud, tmp_path, monkeypatch, way, action):
    cloud, seen, post = start_cloud("clb"), [], Transport.post

    def watched(self, name, body, headers):
        reply = post(self, name, body, headers)
        seen.append((json.loads(body), headers, reply.body["Response"]))
        return reply

    monkeypatch.setattr(Transport, "post", watched)
    cloud.info(**ways(cloud, tmp_path)[way][0], role_session_name="deploy-7")
    request, headers, response = seen[0]
    assert (headers["X-TC-Action"], headers["X-TC-Version"]) == (action, StsClient._apiVersion)
    assert through_model(f"{action}Request", request) == request and request["RoleSessionName"] == "deploy-7"
    assert through_model(f"{action}Response", response) == response
