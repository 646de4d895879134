"""Who may do what. Rights are read from the database at each request, so a removal takes effect at once."""

from dataclasses import dataclass

from hold.backends.db.base import Sql
from hold.base.did import Did, is_key_identity
from hold.base.errors import Forbidden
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

    def require_admin(self) -> None:
        self._require(self.is_admin, f"crew with {ADMIN}")

    def require_captain(self) -> None:
        self._require(self.is_captain, "the captain")

    def _require(self, allowed: bool, who: str) -> None:
        if not allowed:
            raise Forbidden("Forbidden", f"{self.did} is not {who}")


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

    def admit_reader(self, actor: Actor) -> Actor | None:
        """Refuse a caller who may not read a private hold. Returns the actor, or None if they count as anonymous."""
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
