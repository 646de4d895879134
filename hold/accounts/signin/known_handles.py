"""The handles that DIDs had when they were last verified, so that lists can show them with no look-up.

They may be out of date, so they are only for showing and searching. Any other use resolves the handle again.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hold.backends.db.base import Database, Sql, Tx
from hold.backends.db.search import containing
from hold.base.did import Did, is_did
from hold.base.errors import BadRequest
from hold.base.quantities import Size
from hold.protocol.identity.handles import HandleResolver, tidy_handle
from hold.protocol.repo.syntax import is_handle
from hold.records.crew.members import SEARCHED_TEXT, Member, find_member, list_members


async def note_handle(tx: Tx, user: Did, handle: str) -> None:
    await tx.run("DELETE FROM known_handles WHERE user_did = $1 OR handle = $2", user, handle)
    await tx.run("INSERT INTO known_handles (user_did, handle) VALUES ($1, $2)", user, handle)


@dataclass(frozen=True)
class KnownHandles:
    db: Database
    handles: HandleResolver

    async def identify(self, text: str) -> tuple[Did, str | None]:
        """The DID that a handle or DID names, and the handle if one was given."""
        if is_did(text):
            return text, None
        handle = tidy_handle(text)
        if not is_handle(handle):
            message = f"{text[:100]!r} is neither a handle, such as name.example.com, nor a DID"
            raise BadRequest("HandleNotFound", message)
        return await self.handles.resolve(handle), handle

    async def resolve(self, text: str) -> Did:
        """Like `identify`, and remembers the handle."""
        user, handle = await self.identify(text)
        if handle:
            async with self.db.write() as tx:
                await note_handle(tx, user, handle)
        return user

    async def recall(self, text: str) -> str:
        """For searching: the DID that last had this handle, or else the text as it is."""
        query = "SELECT user_did FROM known_handles WHERE handle = $1"
        return str(await self.db.value(query, tidy_handle(text)) or text)

    async def of(self, users: Iterable[str]) -> dict[str, str]:
        query = "SELECT user_did, handle FROM known_handles WHERE user_did = ANY($1)"
        return {row[0]: row[1] for row in await self.db.all(query, list(set(users)))}

    async def search_crew(self, sql: Sql, *, limit: int, after: str, search: str) -> list[Member]:
        """Like `list_members`, but `search` also matches members' known handles."""
        found = {each.did: each for each in await list_members(sql, limit=limit, after=after, search=search)}
        if search:
            for did in await sql.column(
                """SELECT did FROM known_handles JOIN crew ON did = user_did
                   WHERE user_did > $1 AND handle LIKE $2 ESCAPE '!' ORDER BY user_did LIMIT $3""",
                after,
                containing(tidy_handle(search)),
                limit,
            ):
                if member := await find_member(sql, did):
                    found[did] = member
        return [found[did] for did in sorted(found)[:limit]]

    async def search_crew_by_usage(
        self, sql: Sql, *, limit: int, after: tuple[Size, str], search: str
    ) -> list[tuple[Member, Size]]:
        """Like `search_crew`, with the largest usage first. `after` is a usage and a DID."""
        rows = await sql.all(
            f"""SELECT did, used FROM (
                    SELECT did, COALESCE(u.used, 0) AS used FROM crew
                    LEFT JOIN usage u ON u.user_did = did LEFT JOIN known_handles k ON k.user_did = did
                    WHERE {SEARCHED_TEXT} LIKE $3 ESCAPE '!' OR k.handle LIKE $4 ESCAPE '!'
                ) AS found WHERE used < $1 OR (used = $1 AND did > $2) ORDER BY used DESC, did LIMIT $5""",
            *(*after, containing(search), containing(tidy_handle(search)), limit),
        )
        return [(member, used) for did, used in rows if (member := await find_member(sql, did))]

    async def export_user(self, sql: Sql, user: Did) -> Any:
        return await sql.column("SELECT handle FROM known_handles WHERE user_did = $1", user)

    async def erase_user(self, user: Did) -> Sequence[str]:
        async with self.db.write() as tx:
            await tx.run("DELETE FROM known_handles WHERE user_did = $1", user)
        return []
