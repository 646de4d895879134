"""OCI content digests: SHA-256, which nearly everything uses, and SHA-512.

A `Digest` is a plain `str` at run time, whose syntax has been checked.
"""

import hashlib
import re
from typing import Literal, NewType, TypeGuard

from hold.base.errors import BadRequest

Digest = NewType("Digest", str)
Algorithm = Literal["sha256", "sha512"]

ALGORITHMS: tuple[Algorithm, ...] = ("sha256", "sha512")
PREFIXES = tuple(f"{algorithm}:" for algorithm in ALGORITHMS)
DIGEST_SYNTAX = "'sha256:' and 64 lower-case hex digits, or 'sha512:' and 128"
_DIGEST = re.compile(r"sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128}")
_SHA512_DIGITS = 128


def is_digest(text: str) -> TypeGuard[Digest]:
    return _DIGEST.fullmatch(text) is not None


def parse_digest(text: str) -> Digest:
    if not is_digest(text):
        raise BadRequest("InvalidDigest", f"{text[:140]!r} is not {DIGEST_SYNTAX}")
    return text


def algorithm_of(digest: str) -> Algorithm:
    return "sha512" if digest.startswith("sha512:") else "sha256"


def hex_of(digest: str) -> str:
    return digest.rpartition(":")[2]


def digest_from_hex(hex_digits: str) -> Digest:
    """The number of digits tells the algorithm. Check the result with `is_digest` unless a hash function gave them."""
    return Digest(f"{'sha512' if len(hex_digits) == _SHA512_DIGITS else 'sha256'}:{hex_digits}")


def digest_of(data: bytes, algorithm: Algorithm = "sha256") -> Digest:
    return digest_from_hex(hashlib.new(algorithm, data).hexdigest())


def has_digest(data: bytes, digest: str) -> bool:
    return digest_of(data, algorithm_of(digest)) == digest
