"""What an OAuth client proves itself with: PKCE (RFC 7636) and DPoP (RFC 9449). No I/O."""

import hashlib
import secrets

from cryptography.hazmat.primitives.asymmetric import ec
from yarl import URL

from hold.base.clock import SECOND
from hold.base.quantities import Instant
from hold.protocol.identity.tokens import base64url, sign_jwt
from hold.protocol.repo.keys import PrivateKey


def pkce_challenge(verifier: str) -> str:
    return base64url(hashlib.sha256(verifier.encode()).digest())


def new_dpop_key() -> str:
    """A P-256 secret in hex, which one sign-in uses and then drops."""
    return f"{ec.generate_private_key(ec.SECP256R1()).private_numbers().private_value:x}"


def dpop_proof(secret: str, url: str, nonce: str | None, now: Instant) -> str:
    """For one POST to `url`."""
    key = ec.derive_private_key(int(secret, 16), ec.SECP256R1())
    point = key.public_key().public_numbers()
    jwk = {
        "kty": "EC",
        "crv": "P-256",
        "x": base64url(point.x.to_bytes(32)),
        "y": base64url(point.y.to_bytes(32)),
    }
    claims = {
        "jti": secrets.token_hex(16),
        "htm": "POST",
        "htu": str(URL(url).with_query(None).with_fragment(None)),
        "iat": now // SECOND,
        **({"nonce": nonce} if nonce else {}),
    }
    return sign_jwt(PrivateKey(key), "dpop+jwt", claims, jwk=jwk)
