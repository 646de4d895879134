"""Checks who signed a service-auth token, and that it is current and meant for this hold.

Whatever needs no network is checked first. A verified token is cached until it expires. It is verified again
whenever the resolver has dropped or refetched the issuer's DID document, so once a change of key is seen, the old
key's tokens stop working. What the issuer may do, `lxm` included, is for the caller to decide.
"""

from collections.abc import Callable
from dataclasses import dataclass

from hold.base.clock import MINUTE, Clock, format_instant
from hold.base.did import Did, is_key_identity
from hold.base.errors import Unauthenticated, Unavailable
from hold.base.quantities import Instant
from hold.protocol.identity.cache import ExpiringCache
from hold.protocol.identity.document import DidDocument
from hold.protocol.identity.resolver import DidResolver, ResolutionError
from hold.protocol.identity.tokens import Claims, UnverifiedToken, parse_token
from hold.protocol.repo.keys import PublicKey

_CACHE_CAPACITY = 10_000
_NOT_BEFORE_LEEWAY = MINUTE
_P256 = "ES256"


@dataclass(frozen=True, slots=True)
class _Verified:
    claims: Claims
    by_signing_key: bool
    document: DidDocument | None  # None for a did:key, which cannot change.


class TokenVerifier:
    def __init__(self, resolver: DidResolver, clock: Clock, *, audiences: frozenset[str]) -> None:
        self._resolver = resolver
        self._clock = clock
        self._audiences = audiences
        self._verified: ExpiringCache[_Verified] = ExpiringCache(_CACHE_CAPACITY)

    async def verify(
        self,
        token: str,
        *,
        any_p256_key_of: Did | None = None,
        before_lookup: Callable[[], None] | None = None,
    ) -> Claims:
        """Raises Unauthenticated, or Unavailable when the issuer's document is out of reach.

        The DID in `any_p256_key_of` may also sign with any P-256 key in its document; other issuers are
        verified as usual. `before_lookup` is called before a look-up over the network, and may raise.
        """
        now = self._clock.now()
        known = self._verified.get(token, now)
        if (
            known is not None
            and (known.by_signing_key or known.claims.issuer == any_p256_key_of)
            and known.document is self._resolver.cached(known.claims.issuer, now)
        ):
            return known.claims
        parsed = parse_token(token)
        self._check_claims(parsed, now)
        try:
            verified = await self._check_signature(
                parsed, parsed.claims.issuer == any_p256_key_of, before_lookup
            )
        except ResolutionError as error:
            if error.temporary:
                raise Unavailable("DirectoryUnavailable", str(error)) from None
            raise Unauthenticated("UnknownIssuer", str(error)) from None
        self._verified.put(token, verified, verified.claims.expires_at)
        return verified.claims

    def _check_claims(self, token: UnverifiedToken, now: Instant) -> None:
        if token.claims.expires_at <= now:
            raise Unauthenticated(
                "ExpiredToken", f"the token expired at {format_instant(token.claims.expires_at)}"
            )
        if token.not_before is not None and token.not_before > now + _NOT_BEFORE_LEEWAY:
            raise Unauthenticated(
                "InvalidToken", f"the token is not valid before {format_instant(token.not_before)}"
            )
        if token.audience not in self._audiences:
            raise Unauthenticated(
                "BadAudience", f"the token's aud must be one of {', '.join(sorted(self._audiences))}"
            )

    async def _check_signature(
        self, token: UnverifiedToken, any_p256_key: bool, before_lookup: Callable[[], None] | None
    ) -> _Verified:
        issuer = token.claims.issuer
        was_cached = self._resolver.cached(issuer, self._clock.now()) is not None
        document = await self._resolver.resolve(issuer, before_lookup=before_lookup)
        verified = _verify_against(document, token, any_p256_key)
        if verified is None and was_cached:  # The key may have been rotated since.
            latest = await self._resolver.resolve(issuer, fresh=True, before_lookup=before_lookup)
            if latest is not document:
                verified = _verify_against(latest, token, any_p256_key)
        if verified is None:
            raise Unauthenticated("BadSignature", f"the token is not signed by the #atproto key of {issuer}")
        return verified


def _verify_against(document: DidDocument, token: UnverifiedToken, any_p256_key: bool) -> _Verified | None:
    source = None if is_key_identity(document.did) else document
    if document.signing_key is not None and _signed_by(document.signing_key, token):
        return _Verified(token.claims, by_signing_key=True, document=source)
    if any_p256_key and token.algorithm == _P256 and any(_signed_by(key, token) for key in document.keys):
        return _Verified(token.claims, by_signing_key=False, document=source)
    return None


def _signed_by(key: PublicKey, token: UnverifiedToken) -> bool:
    return key.jwt_alg == token.algorithm and key.verify(
        token.signed_bytes, token.signature, allow_high_s=True
    )
