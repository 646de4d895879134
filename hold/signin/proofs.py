"""What an OAuth client proves itself with: PKCE (RFC 7636) and DPoP (RFC 9449). No I/O."""

import base64
import hashlib
import secrets

import orjson
from cryptography.hazmat.primitives.asymmetric import ec
from yarl import URL

from hold.clock import SECOND
from hold.repo.keys import PrivateKey


def pkce_challenge(verifier: str) -> str:
    return _encode(hashlib.sha256(verifier.encode()).digest())


def new_dpop_key() -> str:
    """A P-256 secret in hex, which one sign-in uses and then drops."""
    return f"{ec.generate_private_key(ec.SECP256R1()).private_numbers().private_value:x}"


def dpop_proof(secret: str, url: str, nonce: str | None, now: int) -> str:
    """For one POST to `url`."""
    key = ec.derive_private_key(int(secret, 16), ec.SECP256R1())
    point = key.public_key().public_numbers()
    jwk = {
        "kty": "EC",
        "crv": "P-256",
        "x": _encode(point.x.to_bytes(32)),
        "y": _encode(point.y.to_bytes(32)),
    }
    header = {"typ": "dpop+jwt", "alg": "ES256", "jwk": jwk}
    claims = {
        "jti": secrets.token_hex(16),
        "htm": "POST",
        "htu": str(URL(url).with_query(None).with_fragment(None)),
        "iat": now // SECOND,
        **({"nonce": nonce} if nonce else {}),
    }
    signed = ".".join(_encode(orjson.dumps(part)) for part in (header, claims))
    return f"{signed}.{_encode(PrivateKey(key).sign(signed.encode()))}"


def _encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
