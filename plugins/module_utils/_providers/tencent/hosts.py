# Copyright (c) l7lb.cloud contributors
# GNU General Public License v3.0+ (see LICENSE or https://www.gnu.org/licenses/gpl-3.0.txt)
"""Chooses the host that serves each of Tencent's services."""

from __future__ import annotations

import re

from ..._http.credentials import Credentials
from ..._http.transport import Endpoint
from ..provider import Options, given_endpoint
from .api3_client import Product

API2_PATH = "/v2/index.php"

_DOMAIN, _API2_DOMAIN = "tencentcloudapi.com", "api.qcloud.com"
_SITES = ("intl", "internal")
# These are cut off from the public access points.
_FINANCE_REGION = re.compile(r"[a-z0-9-]{1,50}-fsi")


def main_endpoint(product: Product, options: Options, credentials: Credentials) -> Endpoint:
    """Return the endpoint of the load balancers' service."""
    return (
        given_endpoint(options) or _profile_endpoint(product, credentials) or _vendor_endpoint(product, credentials, [])
    )


def auxiliary_endpoint(
    product: Product, options: Options, credentials: Credentials, main: Endpoint | None = None
) -> Endpoint:
    """Return the endpoint of 'sts' or 'ssl', on the balancers' site. One that is not the vendor's serves all."""
    given = given_endpoint(options)
    if not given and (own := _profile_endpoint(product, credentials)):
        return own
    beside = given or main
    if beside is None:
        return _vendor_endpoint(product, credentials, [])
    name = beside.host.removesuffix(":443").removesuffix(".")
    if name.endswith((f".{_DOMAIN}", f".{_API2_DOMAIN}")):
        return _vendor_endpoint(product, credentials, [label for label in name.split(".") if label in _SITES])
    return beside._replace(path=beside.path.removesuffix(API2_PATH) or "/")


def _profile_endpoint(product: Product, credentials: Credentials) -> Endpoint | None:
    host = credentials.hosts.get(product.service, "").strip()
    # tccli writes the public host into every profile, which is no choice of the user's.
    if host in ("", f"{product.service}.{_DOMAIN}"):
        return None
    return Endpoint.parse(host if "://" in host else f"https://{host}", f"the profile's {product.service}.endpoint")


def _vendor_endpoint(product: Product, credentials: Credentials, site: list[str]) -> Endpoint:
    if not site and product.has_regions and _FINANCE_REGION.fullmatch(credentials.region):
        site = [credentials.region]
    return Endpoint("https", ".".join([product.service, *site, _DOMAIN]), "/")
