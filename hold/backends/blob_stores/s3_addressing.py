"""What an endpoint's host name tells of how to address the bucket, and of its region."""

import re
from typing import Literal
from urllib.parse import urlsplit

from hold.backends.blob_stores.s3_options import S3Options

_AMAZON = r"s3([.-](dualstack\.)?[a-z]{2}(-[a-z]+)+-\d+)?\.amazonaws\.com(\.cn)?"
_TIGRIS = r"t3\.storage\.dev|fly\.storage\.tigris\.dev"
_WANTS_VIRTUAL_HOSTS = re.compile(f"{_AMAZON}|{_TIGRIS}")
_NAMES_ITS_REGION = re.compile(
    r"s3[.-](?:dualstack\.)?([a-z]{2}(?:-[a-z]+)+-\d+)\.(?:amazonaws\.com(?:\.cn)?|backblazeb2\.com)"
)
_HAS_NO_REGIONS = re.compile(rf".+\.r2\.cloudflarestorage\.com|{_TIGRIS}")


def addressing_style(options: S3Options, endpoint: str | None) -> Literal["path", "virtual"]:
    """The SDK's own `auto` signs URLs for Amazon's global host, which regions opened since 2019 refuse."""
    if options.addressing_style != "auto":
        return options.addressing_style
    # A bucket's name with a dot, as part of a host name, would match no certificate.
    wants_virtual = endpoint is None or _WANTS_VIRTUAL_HOSTS.fullmatch(_host(endpoint))
    return "virtual" if wants_virtual and "." not in options.bucket else "path"


def region_of(options: S3Options) -> str | None:
    """None leaves it to the SDK, which starts from its own settings and follows the store's correction."""
    if options.region or not options.endpoint:
        return options.region
    if named := _NAMES_ITS_REGION.fullmatch(_host(options.endpoint)):
        return named[1]
    return "auto" if _HAS_NO_REGIONS.fullmatch(_host(options.endpoint)) else None


def _host(endpoint: str) -> str:
    return urlsplit(endpoint).hostname or ""
