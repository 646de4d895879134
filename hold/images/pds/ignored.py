"""PDS records that reconciliation must not take for a push whose notification was lost.

    deleted     The manifest was deleted here by name. The record is ignored until a new push.
    over-limit  The manifest went to the trash for being over a limit, which happens to a record only once.

A record is known by its CID, so one that is written anew counts as a new push. If the PDS could not be asked for the
CID in time, it is the one that the next reading finds.
"""

import hashlib
from collections.abc import AsyncIterator, Mapping
from typing import Literal, NamedTuple

from hold.backends.db.base import Database, Sql, Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant
from hold.base.text import without_none
from hold.images.pds.connection import NO_RECORD

_SELECT = "SELECT digest, reason, cid, at, unseen_since FROM ignored_records WHERE owner = $1"


class Ignored(NamedTuple):
    reason: Literal["deleted", "over-limit"]
    cid: str | None
    at: Instant
    unseen_since: Instant | None = None
    """Since when the record has been absent. A PDS that is restored from a backup may have it again."""

    def covers(self, cid: str) -> bool:
        return self.cid in (None, cid)


def _owner(user: Did) -> bytes:
    return hashlib.sha256(user.encode()).digest()[:16]


async def ignore(tx: Tx, user: Did, digest: Digest, ignored: Ignored) -> None:
    await tx.run(
        """INSERT INTO ignored_records (owner, digest, reason, cid, at, unseen_since) VALUES ($1, $2, $3, $4, $5, $6)
           ON CONFLICT (owner, digest) DO UPDATE SET reason = $3, cid = $4, at = $5, unseen_since = $6""",
        *(_owner(user), digest, *ignored),
    )


async def stop_ignoring(tx: Tx, user: Did, digest: Digest) -> None:
    await tx.run("DELETE FROM ignored_records WHERE owner = $1 AND digest = $2", _owner(user), digest)


async def find_ignored(sql: Sql, user: Did, digest: Digest) -> Ignored | None:
    row = await sql.one(f"{_SELECT} AND digest = $2", _owner(user), digest)
    return Ignored(*row[1:]) if row else None


async def all_ignored(sql: Sql, user: Did) -> dict[Digest, Ignored]:
    return {row[0]: Ignored(*row[1:]) for row in await sql.all(f"{_SELECT} ORDER BY digest", _owner(user))}


async def export_ignored(snapshot: Sql, user: Did) -> AsyncIterator[dict[str, object]]:
    async for digest, reason, cid, *_ in snapshot.stream(f"{_SELECT} ORDER BY digest", _owner(user)):
        yield without_none(digest=digest, reason=reason, cid=cid or None)


async def has_unknown_cid(sql: Sql, user: Did) -> bool:
    return bool(await sql.one(f"{_SELECT} AND cid IS NULL LIMIT 1", _owner(user)))


async def note_listing(
    db: Database, user: Did, before: Mapping[Digest, Ignored], listed: Mapping[Digest, str], now: Instant
) -> None:
    """After a complete listing that can be trusted. `before` is what `all_ignored` gave before it began."""
    for digest, was in before.items():
        cid = listed.get(digest, NO_RECORD) if was.cid is None else was.cid
        updated = was._replace(cid=cid, unseen_since=None if digest in listed else was.unseen_since or now)
        if updated != was:
            async with db.write() as tx:
                if await find_ignored(tx, user, digest) == was:
                    await ignore(tx, user, digest, updated)


async def let_ignored_expire(tx: Tx, user: Did, now: Instant) -> int:
    """For a user whose PDS will not be read again. Returns how many records are ignored."""
    statement = "UPDATE ignored_records SET unseen_since = COALESCE(unseen_since, $2) WHERE owner = $1"
    return await tx.run(statement, _owner(user), now)


async def prune_ignored(db: Database, unseen_before: Instant) -> None:
    async with db.write() as tx:
        await tx.run("DELETE FROM ignored_records WHERE unseen_since < $1", unseen_before)
