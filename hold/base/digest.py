"""OCI content digests. The hold stores SHA-256 only.

A `Digest` is a plain `str` at run time, whose syntax has been checked.
"""

import hashlib
import re
from typing import NewType, TypeGuard

from hold.base.errors import BadRequest

Digest = NewType("Digest", str)

PREFIX = "sha256:"
_DIGEST = re.compile(r"sha256:[0-9a-f]{64}")


def is_digest(text: str) -> TypeGuard[Digest]:
    return _DIGEST.fullmatch(text) is not None


def parse_digest(text: str) -> Digest:
    if not is_digest(text):
        raise BadRequest("InvalidDigest", f"{text[:100]!r} is not 'sha256:' and 64 lower-case hex digits")
    return text


def digest_from_hex(hex_digits: str) -> Digest:
    """For digits that a hash function gave, or that a pattern has already checked."""
    return Digest(PREFIX + hex_digits)


def digest_of(data: bytes) -> Digest:
    return digest_from_hex(hashlib.sha256(data).hexdigest())
