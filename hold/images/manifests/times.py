"""When each manifest was last pushed to a repository and last pulled from it, and whether it has lost a tag there.

A row is keyed by the manifest record's key. A first push writes none: the record itself has that time.
"""

from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.base.clock import format_instant, parse_instant
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant
from hold.base.text import without_none
from hold.records.ledger.model import MANIFESTS
from hold.records.ledger.repository_blobs import Place

WITH_TIMES = "manifests m LEFT JOIN manifest_times t ON t.user_did = m.user_did AND t.rkey = m.rkey"
PUSHED_AT = "COALESCE(t.pushed_at, m.created_at)"
TIME_COLUMNS = f"{PUSHED_AT}, t.pulled_at, t.repository_pulled_at, t.had_tag, t.tag_found_at"
"""Of `WITH_TIMES`, for `Times.of_row`."""

_OF_ONE_MANIFEST = "FROM manifests WHERE digest = $3 AND user_did = $1 AND repository = $2 AND rkey <> ''"
_ON_CONFLICT = "ON CONFLICT (user_did, rkey) DO UPDATE SET"


class Times(NamedTuple):
    pushed_at: Instant
    pulled_at: Instant | None = None
    had_tag: bool = False
    tag_found_at: Instant | None = None
    """The latest time at which a push whose notification was lost can have come. `pushed_at` is then a guess."""

    @classmethod
    def of_row(
        cls,
        pushed_at: Instant,
        pulled_at: Instant | None,
        repository_pulled_at: str | None,
        had_tag: int | None,
        tag_found_at: Instant | None,
    ) -> "Times":
        if pulled_at is None and repository_pulled_at:
            with suppress(ValueError):  # An imported record may have anything there.
                pulled_at = parse_instant(repository_pulled_at)
        return cls(pushed_at, pulled_at, bool(had_tag), tag_found_at)


async def times_of(sql: Sql, place: Place, digest: Digest) -> Times | None:
    """None if the repository does not have the manifest."""
    row = await sql.one(
        f"SELECT {TIME_COLUMNS} FROM {WITH_TIMES} WHERE m.digest = $3 AND m.user_did = $1 AND m.repository = $2",
        *place,
        digest,
    )
    return Times.of_row(*row) if row else None


async def note_pushed_again(tx: Tx, place: Place, digest: Digest, at: Instant) -> None:
    await tx.run(
        f"""INSERT INTO manifest_times (user_did, rkey, pushed_at) SELECT user_did, rkey, CAST($4 AS BIGINT)
            {_OF_ONE_MANIFEST} {_ON_CONFLICT} pushed_at = $4""",
        *(*place, digest, at),
    )


async def note_pushed_between(tx: Tx, place: Place, digest: Digest, start: Instant, end: Instant) -> None:
    """The time is a guess, so it is put before that of any push to the repository which is known to lie between."""
    query = "SELECT MIN(renewed_at) - 1 FROM manifests WHERE user_did = $1 AND repository = $2 AND renewed_at > $3"
    at, times = await tx.value(query, *place, start) or end, await times_of(tx, place, digest)
    if times and times.pushed_at < at:
        await note_pushed_again(tx, place, digest, at)
    await tx.run(
        f"""INSERT INTO manifest_times (user_did, rkey, tag_found_at) SELECT user_did, rkey, CAST($4 AS BIGINT)
            {_OF_ONE_MANIFEST} {_ON_CONFLICT} tag_found_at = $4""",
        *(*place, digest, end),
    )


async def note_lost_tags(tx: Tx, user: Did, manifests: Iterable[tuple[str, Digest]]) -> None:
    """Each manifest is given with its repository."""
    await tx.run_many(
        f"""INSERT INTO manifest_times (user_did, rkey, had_tag) SELECT user_did, rkey, 1
            {_OF_ONE_MANIFEST} {_ON_CONFLICT} had_tag = 1""",
        [(user, *manifest) for manifest in manifests],
    )


async def note_pulls(tx: Tx, pulls: Mapping[tuple[Place, Digest], Instant]) -> None:
    await tx.run_many(
        f"""INSERT INTO manifest_times (user_did, rkey, pulled_at) SELECT user_did, rkey, CAST($4 AS BIGINT)
            {_OF_ONE_MANIFEST}
            {_ON_CONFLICT} pulled_at = GREATEST(COALESCE(manifest_times.pulled_at, 0), $4)""",
        [(*place, digest, at) for (place, digest), at in pulls.items()],
    )


async def put_times(tx: Tx, user: Did, rkey: str, times: Times) -> None:
    await tx.run(
        f"""INSERT INTO manifest_times (user_did, rkey, pushed_at, pulled_at, had_tag, tag_found_at)
            VALUES ($1, $2, $3, $4, $5, $6)
            {_ON_CONFLICT} pushed_at = $3, pulled_at = $4, had_tag = $5, tag_found_at = $6""",
        *(user, rkey, times.pushed_at, times.pulled_at, int(times.had_tag), times.tag_found_at),
    )


async def forget_times(tx: Tx, user: Did, rkeys: Collection[str]) -> None:
    await tx.run_many(
        "DELETE FROM manifest_times WHERE user_did = $1 AND rkey = $2", [(user, rkey) for rkey in rkeys]
    )


async def start_times_after_import(tx: Tx) -> None:
    """Nobody knows when an imported manifest was pulled, so it takes its repository's last pull.

    A hold that imports its own records keeps the times that it has of them.
    """
    await tx.run(
        """DELETE FROM manifest_times WHERE NOT EXISTS (
               SELECT 1 FROM repo_records r WHERE r.path = $1 || manifest_times.rkey)""",
        f"{MANIFESTS}/",
    )
    await tx.run(
        """INSERT INTO manifest_times (user_did, rkey, repository_pulled_at)
           SELECT m.user_did, m.rkey, s.last_pull FROM manifests m
           JOIN stats s ON s.owner_did = m.user_did AND s.repository = m.repository
           WHERE m.rkey <> '' AND s.last_pull IS NOT NULL ON CONFLICT (user_did, rkey) DO NOTHING"""
    )


async def date_by_record(tx: Tx, place: Place, rkey: str, created_at: Instant) -> None:
    """For a manifest that was pushed before an import or a restore, and is recorded only now from its PDS record."""
    await tx.run(
        f"""INSERT INTO manifest_times (user_did, rkey, pushed_at, repository_pulled_at)
            VALUES ($1, $3, $4, (SELECT last_pull FROM stats WHERE owner_did = $1 AND repository = $2))
            {_ON_CONFLICT} pushed_at = $4""",
        *(*place, rkey, created_at),
    )


async def export_times(snapshot: Sql, user: Did) -> AsyncIterator[dict[str, Any]]:
    async for row in snapshot.stream(
        f"""SELECT m.repository, m.digest, {TIME_COLUMNS} FROM {WITH_TIMES}
            WHERE m.user_did = $1 AND t.rkey IS NOT NULL ORDER BY 1, 2""",
        user,
    ):
        yield without_none(
            repository=row[0],
            digest=row[1],
            pushedAt=format_instant((times := Times.of_row(*row[2:])).pushed_at),
            pulledAt=times.pulled_at and format_instant(times.pulled_at),
            hadTag=times.had_tag,
            tagFoundAt=times.tag_found_at and format_instant(times.tag_found_at),
        )


async def erase_times(tx: Tx, user: Did) -> None:
    await tx.run("DELETE FROM manifest_times WHERE user_did = $1", user)
