"""OCI content digests. The hold stores SHA-256 only."""

import hashlib
import re

from hold.base.errors import BadRequest

PREFIX = "sha256:"
_DIGEST = re.compile(r"sha256:[0-9a-f]{64}")


def is_digest(text: str) -> bool:
    return _DIGEST.fullmatch(text) is not None


def parse_digest(text: str) -> str:
    if not is_digest(text):
        raise BadRequest("InvalidDigest", f"{text[:100]!r} is not 'sha256:' and 64 lower-case hex digits")
    return text


def digest_of(data: bytes) -> str:
    return PREFIX + hashlib.sha256(data).hexdigest()
