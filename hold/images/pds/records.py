"""What is known of the PDS record of each manifest that came through an AppView.

A record is *suspect* if it is absent in a way that suggests an accident. Its manifest then stays until the record
returns, or until someone confirms that it was deleted.
"""

from collections.abc import AsyncIterator, Collection, Mapping
from typing import NamedTuple

from hold.backends.db.base import Database, Sql, Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant
from hold.base.text import without_none

_INSERT = "INSERT INTO pds_records (user_did, digest, cid, suspect, copy_due_at, copy_attempts) VALUES"
_LIVE = "SELECT 1 FROM manifests m WHERE m.digest = pds_records.digest AND m.user_did = pds_records.user_did"
_IS_LIVE = f"EXISTS ({_LIVE})"


class KnownRecord(NamedTuple):
    cid: str | None
    """None if the record has not been seen since the manifest was last pushed."""
    is_suspect: bool
    copy_is_due: bool


async def known_records(sql: Sql, user: Did) -> dict[Digest, KnownRecord]:
    rows = await sql.all(
        "SELECT digest, cid, suspect, copy_due_at FROM pds_records WHERE user_did = $1", user
    )
    return {digest: KnownRecord(cid, bool(suspect), due is not None) for digest, cid, suspect, due in rows}


async def export_records(snapshot: Sql, user: Did) -> AsyncIterator[dict[str, object]]:
    query = "SELECT digest, cid, suspect FROM pds_records WHERE user_did = $1 ORDER BY digest"
    async for digest, cid, suspect in snapshot.stream(query, user):
        yield without_none(digest=digest, cid=cid, suspect=bool(suspect))


async def last_known_cid(sql: Sql, user: Did, digest: Digest) -> str | None:
    cid: str | None = await sql.value(
        "SELECT cid FROM pds_records WHERE user_did = $1 AND digest = $2", user, digest
    )
    return cid


async def has_unseen_records(sql: Sql, user: Did) -> bool:
    """Whether a manifest should have a record that has not been seen since it was last pushed."""
    query = """SELECT 1 FROM manifests m WHERE user_did = $1 AND direct = 0 AND NOT EXISTS (
        SELECT 1 FROM pds_records r WHERE r.user_did = m.user_did AND r.digest = m.digest AND r.cid IS NOT NULL
    ) LIMIT 1"""
    return bool(await sql.one(query, user))


async def has_records(sql: Sql, user: Did) -> bool:
    return bool(await sql.one("SELECT 1 FROM pds_records WHERE user_did = $1 LIMIT 1", user))


async def has_direct_manifests_with_records(db: Database, user: Did) -> bool:
    """Such a manifest came both ways, so it may have tags in the PDS too."""
    query = f"SELECT 1 FROM pds_records WHERE user_did = $1 AND EXISTS ({_LIVE} AND m.direct = 1) LIMIT 1"
    return bool(await db.scan(query, user))


async def has_due_copies(sql: Sql, user: Did) -> bool:
    # The user is compared in a way that makes SQLite read the few due copies, and not all of the user's records.
    query = "SELECT 1 FROM pds_records WHERE copy_due_at IS NOT NULL AND user_did || '' = $1 LIMIT 1"
    return bool(await sql.one(query, user))


async def expect_record(tx: Tx, user: Did, digest: Digest, now: Instant, cid: str | None = None) -> None:
    """The manifest has just been recorded, so its bytes and tags are to be copied."""
    await tx.run(
        """INSERT INTO pds_records (user_did, digest, cid, suspect, copy_due_at, copy_attempts, pushed_at)
           VALUES ($1, $2, $3, 0, $4, 0, $4) ON CONFLICT (user_did, digest)
           DO UPDATE SET cid = $3, suspect = 0, copy_due_at = $4, copy_attempts = 0, pushed_at = $4""",
        *(user, digest, cid, now),
    )


async def note_present(tx: Tx, user: Did, cids: Mapping[Digest, str]) -> None:
    await tx.run_many(
        f"{_INSERT} ($1, $2, $3, 0, NULL, 0) ON CONFLICT (user_did, digest) DO UPDATE SET cid = $3, suspect = 0",
        [(user, *record) for record in cids.items()],
    )


async def note_cid(tx: Tx, user: Did, digest: Digest, cid: str) -> None:
    await tx.run("UPDATE pds_records SET cid = $3 WHERE user_did = $1 AND digest = $2", user, digest, cid)


async def note_suspect(tx: Tx, user: Did, digests: Collection[Digest]) -> None:
    await tx.run_many(
        f"{_INSERT} ($1, $2, NULL, 1, NULL, 0) ON CONFLICT (user_did, digest) DO UPDATE SET suspect = 1",
        [(user, digest) for digest in digests],
    )


async def end_suspicion(tx: Tx, user: Did, digests: Collection[Digest]) -> None:
    await tx.run(
        "UPDATE pds_records SET suspect = 0 WHERE user_did = $1 AND digest = ANY($2)", user, list(digests)
    )


async def suspects_of(sql: Sql, user: Did) -> list[Digest]:
    return await sql.column(
        f"SELECT digest FROM pds_records WHERE user_did = $1 AND suspect = 1 AND {_IS_LIVE}", user
    )


async def is_suspect(sql: Sql, user: Did, digest: Digest) -> bool:
    return bool(
        await sql.value("SELECT suspect FROM pds_records WHERE user_did = $1 AND digest = $2", user, digest)
    )


async def count_suspects(sql: Sql) -> int:
    return int(await sql.value(f"SELECT COUNT(*) FROM pds_records WHERE suspect = 1 AND {_IS_LIVE}"))


async def users_with_due_copies(sql: Sql, now: Instant, limit: int) -> list[Did]:
    """Those with the newest pushes come first, so that a backlog does not delay them."""
    query = "SELECT user_did FROM pds_records WHERE copy_due_at <= $1 ORDER BY copy_due_at DESC LIMIT 1000"
    return list(dict.fromkeys(await sql.column(query, now)))[:limit]


class DueCopy(NamedTuple):
    digest: Digest
    due_at: Instant
    attempts: int


async def due_copies(sql: Sql, user: Did, now: Instant, limit: int) -> list[DueCopy]:
    rows = await sql.all(
        """SELECT digest, copy_due_at, copy_attempts FROM pds_records WHERE user_did = $1 AND copy_due_at <= $2
           ORDER BY copy_due_at DESC LIMIT $3""",
        *(user, now, limit),
    )
    return [DueCopy(*row) for row in rows]


async def note_attempt(tx: Tx, user: Did, copy: DueCopy, cid: str | None, retry_at: Instant | None) -> None:
    """`cid` is the record's, if it was seen. If the manifest was pushed again during the attempt, it stays due."""
    await tx.run(
        """UPDATE pds_records SET copy_due_at = $4, copy_attempts = copy_attempts + 1, cid = COALESCE($5, cid)
           WHERE user_did = $1 AND digest = $2 AND copy_due_at = $3""",
        *(user, copy.digest, copy.due_at, retry_at, cid),
    )


async def set_copy_due(tx: Tx, user: Did, digests: Collection[Digest], at: Instant | None) -> None:
    await tx.run(
        "UPDATE pds_records SET copy_due_at = $3, copy_attempts = 0 WHERE user_did = $1 AND digest = ANY($2)",
        *(user, list(digests), at),
    )


async def forget_unless_needed(tx: Tx, user: Did, digests: Collection[Digest]) -> None:
    """Forget the records and tags of those manifests that are neither live nor able to come back."""
    needed = await tx.column(
        """SELECT digest FROM manifests WHERE digest = ANY($2) AND user_did = $1
           UNION SELECT digest FROM removed_manifests WHERE user_did = $1 AND digest = ANY($2)""",
        user,
        list(digests),
    )
    unneeded = list(set(digests) - set(needed))
    await tx.run("DELETE FROM pds_records WHERE user_did = $1 AND digest = ANY($2)", user, unneeded)
    await tx.run("DELETE FROM pds_tags WHERE user_did = $1 AND digest = ANY($2)", user, unneeded)


async def forget_records(tx: Tx, user: Did) -> None:
    await tx.run("DELETE FROM pds_records WHERE user_did = $1", user)
    await tx.run("DELETE FROM pds_tags WHERE user_did = $1", user)
    await tx.run("DELETE FROM pds_tag_readings WHERE user_did = $1", user)
    await tx.run("DELETE FROM own_tag_changes WHERE user_did = $1", user)
