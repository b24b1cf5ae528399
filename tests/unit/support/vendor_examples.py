# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""The two examples of the vendor's reference, under the vendor's names."""

from __future__ import annotations

CREATE = {
    "domain": "a.com",
    "url": "/",
    "sessionExpire": 900,
    "healthSwitch": 1,
    "intervalTime": 5,
    "healthNum": 3,
    "unhealthNum": 5,
    "httpCode": 7,
    "httpCheckPath": "/",
    "httpCheckDomain": "a.com",
    "balanceMode": "wrr",
}
CREATED = {
    "session_expire": 900,
    "health_check": True,
    "health_interval": 5,
    "healthy_threshold": 3,
    "unhealthy_threshold": 5,
    "health_codes": ["1xx", "2xx", "3xx"],
    "health_path": "/",
    "health_domain": "a.com",
    "balance_mode": "wrr",
}
MODIFY = {"domain": "a.com", "url": "/", "new_url": "/a", "sessionExpire": 1000, "healthSwitch": 0}
