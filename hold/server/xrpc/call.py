"""One XRPC request: its checked input, and who is making it.

An AppView reuses one token per user for every method, so a user's own rights accept that token. Admin rights,
another user's data and spending money need a token made for this very method.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from aiohttp import web

from hold.app import Hold
from hold.backends.db.newest_first import parse_cursor
from hold.base.clock import parse_instant
from hold.base.did import Did
from hold.base.errors import BadRequest, RateLimited, Unauthenticated, Unavailable
from hold.base.quantities import Instant
from hold.policy.pulls.rates import LOOKUPS
from hold.protocol.identity.tokens import Claims
from hold.records.crew.access import Actor

T = TypeVar("T")

_APPVIEW_METHODS = (None, "com.atproto.repo.getRecord")
_CHALLENGE = {"WWW-Authenticate": "Bearer"}


class Call:
    __slots__ = ("_claims", "_lookups", "hold", "input", "nsid", "request")

    def __init__(self, hold: Hold, request: web.Request, nsid: str) -> None:
        self.hold = hold
        self.request = request
        self.nsid = nsid
        self.input: dict[str, Any] = {}
        """A query's parameters or a procedure's body, checked against its lexicon."""
        self._claims: Claims | None = None
        self._lookups = 0

    @property
    def client(self) -> str:
        return self.hold.addresses.client_of(self.request)

    async def claims(self, *, any_p256_key_of: Did | None = None) -> Claims:
        if self._claims is None:
            scheme, _, token = self.request.headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not token:
                message = f"{self.nsid} needs a service token: Authorization: Bearer <token>"
                raise Unauthenticated("AuthRequired", message, headers=_CHALLENGE)
            self._claims = await self.hold.verifier.verify(
                token.strip(), any_p256_key_of=any_p256_key_of, before_lookup=self._spend_lookup
            )
            if self._lookups:  # good tokens are free, because an AppView sends everyone's from one address
                self.hold.request_rates.refund(LOOKUPS, self.client, self._lookups)
        return self._claims

    def _spend_lookup(self) -> None:
        self.hold.request_rates.spend(LOOKUPS, self.client)
        self._lookups += 1

    async def user(self) -> Actor:
        claims = await self.claims()
        if self.hold.settings.server.strict_lxm or claims.method not in _APPVIEW_METHODS:
            await self.require_own_token()
        return await self.hold.access.actor(self.hold.db, claims.issuer)

    async def require_own_token(self) -> None:
        if (await self.claims()).method != self.nsid:
            raise Unauthenticated("BadLexiconMethod", f"this needs a token whose lxm is {self.nsid}")

    async def user_with_own_token(self) -> Actor:
        """For a user's own rights that a token lent to an AppView must not have."""
        await self.require_own_token()
        return await self.user()

    async def reader(self, *, anonymous_in_outage: bool = True) -> Actor | None:
        """None is an anonymous reader of a public hold, which goes on serving while a directory is down."""
        if not self.hold.access.public:
            actor = await self.user()
            actor.require_reader()
            return actor
        if "Authorization" not in self.request.headers:
            return None
        try:
            actor = await self.user()
        except (Unavailable, RateLimited):
            if anonymous_in_outage:
                return None
            raise
        return None if actor.is_anonymous else actor

    async def writer(self) -> Actor:
        actor = await self.user()
        actor.require_writer()
        return actor

    async def admin(self) -> Actor:
        actor = await self.user()
        actor.require_admin()
        await self.require_own_token()
        return actor

    async def captain(self) -> Actor:
        actor = await self.user()
        actor.require_captain()
        await self.require_own_token()
        return actor

    async def subject(self, did: Did | None = None) -> Did:
        """Whose data this is about: `did`, else `userDid`, else the caller. Another's needs an admin."""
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
