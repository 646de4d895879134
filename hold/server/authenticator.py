"""Finding out who sent a request. Every API shares this, whatever header it takes its token from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from aiohttp import web

from hold.accounts.access_tokens import AccessTokens
from hold.accounts.token_scopes import TokenScopes
from hold.backends.db.base import Database
from hold.base.did import Did
from hold.base.errors import Unauthenticated
from hold.policy.pulls.addresses import ClientAddresses
from hold.policy.pulls.limiter import Puller
from hold.policy.pulls.rates import FAILED_LOGINS, LOOKUPS, RequestRates
from hold.protocol.identity.tokens import Claims
from hold.protocol.identity.verifier import TokenVerifier
from hold.records.crew.access import Access, Actor

_APPVIEW_METHODS = (None, "com.atproto.repo.getRecord")


@dataclass(frozen=True, slots=True)
class Authenticator:
    db: Database
    verifier: TokenVerifier
    access: Access
    addresses: ClientAddresses
    request_rates: RequestRates
    strict_lxm: bool
    access_tokens: AccessTokens
    scopes: TokenScopes

    async def verify(self, request: web.Request, token: str, *, any_p256_key_of: Did | None = None) -> Claims:
        """DID look-ups are rate-limited by address.

        Those for a valid token are refunded, because an AppView sends all its users' tokens from one address.
        """
        lookups = 0

        def spend_lookup() -> None:
            nonlocal lookups
            self.request_rates.spend(LOOKUPS, self.addresses.client_of(request))
            lookups += 1

        claims = await self.verifier.verify(
            token, any_p256_key_of=any_p256_key_of, before_lookup=spend_lookup
        )
        if lookups:
            self.request_rates.refund(LOOKUPS, self.addresses.client_of(request), lookups)
        return claims

    @contextmanager
    def counting_failures(self, request: web.Request) -> Iterator[None]:
        """Past the limit a failed login gets 429. A right one still works, as many users may share one address."""
        try:
            yield
        except Unauthenticated:
            self.request_rates.spend(FAILED_LOGINS, self.addresses.client_of(request))
            raise

    def is_reusable(self, claims: Claims) -> bool:
        """Whether it is the kind of token that an AppView uses for all of a user's calls, and that is allowed."""
        return not self.strict_lxm and claims.method in _APPVIEW_METHODS

    async def actor(self, did: Did) -> Actor:
        return await self.access.actor(self.db, did)

    def puller(self, request: web.Request, reader: Actor | None) -> Puller:
        did = reader.did if reader else None
        return Puller(did, self.addresses.client_of(request), request.headers.get("X-Pull-Pass"))
