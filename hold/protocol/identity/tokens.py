"""The form of a service-auth token, a JWT: minting one, and reading one without trusting it.

No I/O, and light enough for the command line to import. Errors never quote the token.
"""

import base64
import secrets
from dataclasses import dataclass
from typing import Any

import orjson

from hold.base.clock import MINUTE, SECOND
from hold.base.did import Did, is_did
from hold.base.errors import Unauthenticated
from hold.base.quantities import Duration, Instant
from hold.protocol.repo.keys import PrivateKey

ACCESS_TOKEN_PREFIX = "hold_"
"""No JWT starts with this."""
MAX_TOKEN_LENGTH = 4096
PULL_PASS_TYPE = "pull-pass+jwt"

_ALGORITHMS = ("ES256", "ES256K")
# Tokens of these types are for other purposes, and may be signed with the same key.
_REFUSED_TYPES = ("at+jwt", "refresh+jwt", "dpop+jwt", PULL_PASS_TYPE)
_SIGNATURE_BYTES = 64
_YEAR_10000_IN_SECONDS = 253_402_300_800


@dataclass(frozen=True, slots=True)
class Claims:
    """`issuer` is a DID without a fragment, and `method` is the token's `lxm`."""

    issuer: Did
    method: str | None
    expires_at: Instant


@dataclass(frozen=True, slots=True)
class Jwt:
    header: dict[str, Any]
    payload: dict[str, Any]
    signed_bytes: bytes
    signature: bytes


@dataclass(frozen=True, slots=True)
class UnverifiedToken:
    claims: Claims
    audience: str
    not_before: Instant | None
    algorithm: str
    signed_bytes: bytes
    signature: bytes


def mint_token(
    key: PrivateKey,
    *,
    audience: str,
    now: Instant,
    issuer: Did | None = None,
    method: str | None = None,
    lifetime: Duration = MINUTE,
) -> str:
    payload = {
        "iss": issuer or key.public.did_key,
        "aud": audience,
        "iat": now // SECOND,
        "exp": (now + lifetime) // SECOND,
        "jti": secrets.token_hex(16),
    }
    if method is not None:
        payload["lxm"] = method
    return sign_jwt(key, "JWT", payload)


def sign_jwt(key: PrivateKey, kind: str, payload: dict[str, Any], **more_header: Any) -> str:
    header = {"typ": kind, "alg": key.public.jwt_alg, **more_header}
    signed = f"{base64url(orjson.dumps(header))}.{base64url(orjson.dumps(payload))}"
    return f"{signed}.{base64url(key.sign(signed.encode()))}"


def split_jwt(token: str) -> Jwt:
    """Raises InvalidToken."""
    if len(token) > MAX_TOKEN_LENGTH:
        raise _invalid(f"is longer than {MAX_TOKEN_LENGTH} characters")
    parts = token.split(".")
    if len(parts) != 3:
        raise _invalid("is not a JWT of three parts")
    header, payload = _decode_object(parts[0], "header"), _decode_object(parts[1], "payload")
    return Jwt(header, payload, f"{parts[0]}.{parts[1]}".encode(), _decode(parts[2], "signature"))


def parse_token(token: str) -> UnverifiedToken:
    """Checks the form alone. Raises InvalidToken."""
    jwt = split_jwt(token)
    algorithm, payload = _algorithm_of(jwt.header), jwt.payload
    if len(jwt.signature) != _SIGNATURE_BYTES:
        raise _invalid(f"has a signature that is not {_SIGNATURE_BYTES} bytes long")
    issuer = _text(payload, "iss").partition("#")[0]
    if not is_did(issuer):
        raise _invalid("has an iss that is not a DID")
    method = None if payload.get("lxm") is None else _text(payload, "lxm")
    return UnverifiedToken(
        claims=Claims(issuer, method, _instant(payload, "exp")),
        audience=_text(payload, "aud"),
        not_before=_instant(payload, "nbf") if "nbf" in payload else None,
        algorithm=algorithm,
        signed_bytes=jwt.signed_bytes,
        signature=jwt.signature,
    )


def _algorithm_of(header: dict[str, Any]) -> str:
    kind = _text(header, "typ").lower().removeprefix("application/") if "typ" in header else None
    if kind in _REFUSED_TYPES:
        raise _invalid(f"has typ {kind}; get a service token from com.atproto.server.getServiceAuth")
    if "crit" in header:
        raise _invalid("has crit, and no JWT extension is supported")
    algorithm = _text(header, "alg")
    if algorithm not in _ALGORITHMS:
        raise _invalid(f"needs alg to be {' or '.join(_ALGORITHMS)}")
    return algorithm


def _text(fields: dict[str, Any], name: str) -> str:
    value = fields.get(name)
    if not isinstance(value, str) or not value:
        raise _invalid(f"needs {name} to be a string that is not empty")
    return value


def _instant(fields: dict[str, Any], name: str) -> Instant:
    value: Any = fields.get(name)
    if type(value) not in (int, float) or not 0 <= value < _YEAR_10000_IN_SECONDS:
        raise _invalid(f"needs {name} to be a time in seconds since 1970")
    return Instant(int(value * SECOND))


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def _decode(text: str, part: str) -> bytes:
    try:
        data = base64.urlsafe_b64decode(text + "==")
    except ValueError:
        data = None
    # The decoder skips what it does not understand, so only a round trip shows that the text was clean.
    if data is None or base64url(data) != text:
        raise _invalid(f"has a {part} that is not unpadded base64url")
    return data


def _decode_object(text: str, part: str) -> dict[str, Any]:
    try:
        value = orjson.loads(_decode(text, part))
    except orjson.JSONDecodeError:
        value = None
    if not isinstance(value, dict):
        raise _invalid(f"has a {part} that is not a JSON object")
    return value


def _invalid(fault: str) -> Unauthenticated:
    return Unauthenticated("InvalidToken", f"the token {fault}")
