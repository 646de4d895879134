"""One XRPC request: its checked input, and who is making it.

An AppView reuses one token per user for every method, so that token is enough for what a user does with their own
data. Acting as an admin, reaching another user's data and spending money need the method's "own token": a token
whose `lxm` claim names this very method. An access token is never that: see `token_rights.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from aiohttp import web

from hold.accounts.access_tokens import AccessToken
from hold.backends.db.newest_first import parse_cursor
from hold.base.clock import parse_instant
from hold.base.did import Did
from hold.base.errors import BadRequest, Unauthenticated
from hold.base.quantities import Instant
from hold.policy.pulls.limiter import Puller
from hold.protocol.identity.tokens import ACCESS_TOKEN_PREFIX, Claims
from hold.records.crew.access import Actor
from hold.server.authenticator import Authenticator
from hold.server.xrpc import token_rights

T = TypeVar("T")

_CHALLENGE = {"WWW-Authenticate": "Bearer"}


class Call:
    __slots__ = ("_auth", "_claims", "access_token", "input", "nsid", "request")

    def __init__(self, authenticator: Authenticator, request: web.Request, nsid: str) -> None:
        self._auth = authenticator
        self.request = request
        self.nsid = nsid
        self.input: dict[str, Any] = {}
        """A query's parameters or a procedure's body, checked against its lexicon."""
        self._claims: Claims | None = None
        self.access_token: AccessToken | None = None
        """Set once the caller has been identified by one."""

    @property
    def client(self) -> str:
        return self._auth.addresses.client_of(self.request)

    @property
    def has_token(self) -> bool:
        return "Authorization" in self.request.headers

    async def authenticate(self) -> None:
        """Check the token, whichever kind it is. The input need not have been read."""
        if self._claims or self.access_token:
            return
        token = self._bearer()
        if not token.startswith(ACCESS_TOKEN_PREFIX):
            await self.claims()
            return
        with self._auth.counting_failures(self.request):
            access_token = await self._auth.access_tokens.verify(token)
        if self.nsid not in token_rights.LEVEL_NEEDED:
            raise token_rights.refusal_of(self.nsid)
        self.access_token = access_token

    async def claims(self, *, any_p256_key_of: Did | None = None) -> Claims:
        if self._claims is None:
            token = self._bearer()
            if token.startswith(ACCESS_TOKEN_PREFIX):
                await self.authenticate()
                raise token_rights.refusal_of(self.nsid)
            self._claims = await self._auth.verify(self.request, token, any_p256_key_of=any_p256_key_of)
        return self._claims

    async def user(self) -> Actor:
        await self.authenticate()
        if self.access_token:
            await token_rights.require_right(self._auth.scopes, self.access_token, self.nsid, self.input)
            return await self._auth.access_tokens.actor(self.access_token)
        claims = await self.claims()
        if not self._auth.is_reusable(claims):
            await self.require_method_token()
        return await self._auth.actor(claims.issuer)

    def _bearer(self) -> str:
        scheme, _, token = self.request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not token:
            message = f"{self.nsid} needs a service token: Authorization: Bearer <token>"
            raise Unauthenticated("AuthRequired", message, headers=_CHALLENGE)
        return token.strip()

    async def require_method_token(self) -> None:
        if (await self.claims()).method != self.nsid:
            raise Unauthenticated("BadLexiconMethod", f"this needs a token whose lxm is {self.nsid}")

    async def user_with_method_token(self) -> Actor:
        """For what a user may do but an AppView must not do in their name, such as spending credits."""
        await self.require_method_token()
        return await self.user()

    async def reader(self, *, anonymous_in_outage: bool = True) -> Actor | None:
        """See `Access.admit_reader`."""
        return await self._auth.access.admit_reader(self, anonymous_in_outage=anonymous_in_outage)

    def puller(self, reader: Actor | None) -> Puller:
        return self._auth.puller(self.request, reader)

    async def admin(self) -> Actor:
        actor = await self.user()
        actor.require_admin()
        await self.require_method_token()
        return actor

    async def captain(self) -> Actor:
        actor = await self.user()
        actor.require_captain()
        await self.require_method_token()
        return actor

    async def target_user(self, did: Did | None = None) -> Did:
        """The user whom the call is about: `did`, else the input's `userDid`, else the caller.

        Only an admin may name another user.
        """
        actor = await self.user()
        did = did or self.input.get("userDid") or actor.did
        if did != actor.did:
            await self.admin()
        return did

    @property
    def cursor(self) -> str:
        return str(self.input.get("cursor", ""))

    @property
    def number_cursor(self) -> int:
        return parse_cursor(self.cursor) or 0

    @property
    def expiry(self) -> Instant | None:
        try:
            return parse_instant(self.input["expiresAt"]) if "expiresAt" in self.input else None
        except ValueError as error:
            raise BadRequest("InvalidExpiry", f"expiresAt: {error}") from None

    def next_cursor(self, page: Sequence[T], key: Callable[[T], str]) -> str | None:
        """The cursor after a page, or None if the page was not full."""
        return key(page[-1]) if len(page) == self.input["limit"] else None
