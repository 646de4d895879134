"""Who may do what. Rights are read from the database at each request, so a removal takes effect at once."""

from dataclasses import dataclass
from typing import Protocol

from hold.backends.db.base import Sql
from hold.base.did import Did, is_key_identity
from hold.base.errors import Forbidden, RateLimited, Unavailable
from hold.records.crew.members import ADMIN, READ, WRITE, find_member


@dataclass(frozen=True)
class Actor:
    """A caller whose identity is proven."""

    did: Did
    is_captain: bool
    is_member: bool
    permissions: tuple[str, ...]

    @property
    def is_anonymous(self) -> bool:
        """Anyone can make a key, so a did:key counts as anonymous unless it is crew or the captain."""
        return is_key_identity(self.did) and not (self.is_member or self.is_captain)

    @property
    def is_reader(self) -> bool:
        return self.is_writer or READ in self.permissions

    @property
    def is_writer(self) -> bool:
        return self.is_captain or WRITE in self.permissions

    @property
    def is_admin(self) -> bool:
        return self.is_captain or ADMIN in self.permissions

    def require_reader(self) -> None:
        self._require(self.is_reader, f"crew with {READ} on this private hold")

    def require_writer(self) -> None:
        self._require(self.is_writer, f"crew with {WRITE}")

    def require_writer_as(self, user: Did) -> None:
        """Nobody pushes in another's name, not even the captain."""
        self.require_writer()
        if self.did != user:
            raise Forbidden("UserMismatch", f"the token is from {self.did}, not from userDid")

    def require_admin(self) -> None:
        self._require(self.is_admin, f"crew with {ADMIN}")

    def require_captain(self) -> None:
        self._require(self.is_captain, "the captain")

    def _require(self, allowed: bool, who: str) -> None:
        if not allowed:
            raise Forbidden("Forbidden", f"{self.did} is not {who}")


class Credentials(Protocol):
    """What a request offers as proof of who is making it."""

    @property
    def has_token(self) -> bool: ...

    async def user(self) -> Actor:
        """Raises Unauthenticated without a valid token."""


@dataclass(frozen=True)
class Access:
    captain: Did
    operator: Did
    public: bool

    def is_captain(self, did: Did) -> bool:
        return did in (self.captain, self.operator)

    async def actor(self, sql: Sql, did: Did) -> Actor:
        member = await find_member(sql, did)
        return Actor(did, self.is_captain(did), member is not None, member.permissions if member else ())

    async def admit_reader(self, caller: Credentials, *, anonymous_in_outage: bool) -> Actor | None:
        """The caller, who must be allowed to read, or None for an anonymous reader of a public hold.

        With `anonymous_in_outage`, a public hold also takes the caller for anonymous when their token cannot be
        checked just now, for example because the DID directory is down.
        """
        if self.public and not caller.has_token:
            return None
        try:
            actor = await caller.user()
        except (Unavailable, RateLimited):
            if self.public and anonymous_in_outage:
                return None
            raise
        if not self.public:
            actor.require_reader()
        return None if actor.is_anonymous else actor

    async def require_authority(self, sql: Sql, actor: Actor, did: Did) -> None:
        """An admin manages ordinary members. Only the captain manages an admin."""
        actor.require_admin()
        if not actor.is_captain and (await self.actor(sql, did)).is_admin:
            raise Forbidden(
                "Forbidden", f"{did} is an admin, whose place and limits only the captain changes"
            )
