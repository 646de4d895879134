"""The two-phase delete: condemn in a transaction that checks again, delete from storage, then forget.

No lock can fence S3. So a condemned row carries the last instant at which a delete request for it could
still take effect, and stays condemned until then unless every such request is known to have ended.

A run takes over the rows of an earlier run, which has ended or is dead. A release goes on beside runs, so
the two leave each other's rows alone: a row that changes hands keeps pushes waiting until it lapses.
"""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hold.backends.blob_stores.store import BlobStore, Deletion
from hold.backends.db.base import Database, Tx
from hold.base.clock import MINUTE, Clock
from hold.records.blob_lifetime.finder import remove_rows
from hold.records.blob_lifetime.keep_rule import KEEP_REASON, KeepCriteria

_TIME_TO_START = MINUTE
_RELEASE = "release-"


class _Condemned(NamedTuple):
    size: int
    earlier_until: int | None


@dataclass(frozen=True)
class DeletedBatch:
    deleted: Mapping[str, int]
    in_doubt: Mapping[str, int]
    errors: Mapping[str, str]


class BlobDeleter:
    def __init__(self, db: Database, store: BlobStore, clock: Clock) -> None:
        self._db = db
        self._store = store
        self._clock = clock

    async def delete(
        self, digests: Sequence[str], criteria: KeepCriteria, *, sole_uploader: str | None = None
    ) -> DeletedBatch:
        """Delete those of one batch that still have no reason to stay.

        With `sole_uploader`, only blobs that this user first uploaded and that nobody else has a claim on.
        """
        token = (_RELEASE if sole_uploader else "run-") + secrets.token_hex(8)
        async with self._db.write() as tx:
            now = self._clock.now()
            start_by = now + _TIME_TO_START
            condemned = await _still_unused(tx, digests, criteria, sole_uploader, now)
            await tx.run(
                """UPDATE blobs SET condemned_until = GREATEST(COALESCE(condemned_until, 0), $2), condemned_by = $3
                   WHERE digest = ANY($1)""",
                list(condemned),
                start_by + self._store.request_lifetime,
                token,
            )
        if not condemned:
            return DeletedBatch({}, {}, {})
        started_at = self._clock.now()
        outcome = await self._store.delete(list(condemned), start_by)
        async with self._db.write() as tx:
            return await _settle(tx, token, condemned, outcome, started_at)

    async def lapse_own_deletes(self) -> None:
        """For a sole process on disk, at start: the deletes of its last life died with it."""
        async with self._db.write() as tx:
            await tx.run("UPDATE blobs SET condemned_until = 0 WHERE condemned_until IS NOT NULL")


async def _still_unused(
    tx: Tx, digests: Sequence[str], criteria: KeepCriteria, sole_uploader: str | None, now: int
) -> dict[str, _Condemned]:
    query = (
        f"SELECT digest, size, condemned_until FROM blobs b WHERE digest = ANY($7) AND {KEEP_REASON} IS NULL"
    )
    args = [*criteria.args, list(digests)]
    if sole_uploader:
        query += """ AND uploader = $8 AND condemned_until IS NULL AND NOT EXISTS (
            SELECT 1 FROM claims c WHERE c.digest_id = b.digest_id AND (c.user_did <> $8 OR c.state = 'pending'))"""
        args.append(sole_uploader)
    else:
        query += f" AND (COALESCE(condemned_until, 0) < $8 OR condemned_by NOT LIKE '{_RELEASE}%')"
        args.append(now)
    return {digest: _Condemned(size, until) for digest, size, until in await tx.all(query, *args)}


async def _settle(
    tx: Tx, token: str, condemned: Mapping[str, _Condemned], outcome: Deletion, started_at: int
) -> DeletedBatch:
    # A collector that was paused finds that its rows have lapsed or changed hands, and leaves them.
    query = "SELECT digest, digest_id FROM blobs WHERE digest = ANY($1) AND condemned_by = $2"
    mine = {row[0]: row[1] for row in await tx.all(query, list(condemned), token)}
    gone = set(outcome.deleted)
    deleted, in_doubt, restored = {}, {}, []
    for digest in mine:
        size, earlier_until = condemned[digest]
        if digest in outcome.unknown:
            in_doubt[digest] = size
        elif earlier_until is not None and earlier_until >= started_at:
            in_doubt[digest] = size
            restored.append((digest, earlier_until))
        elif digest in gone:
            deleted[digest] = size
        else:
            # The delete failed, perhaps halfway. As a lapsed row, it is trusted only once storage is asked.
            restored.append((digest, 0))
    await tx.run_many("UPDATE blobs SET condemned_until = $2 WHERE digest = $1", restored)
    if deleted:
        await tx.run("DELETE FROM claims WHERE digest_id = ANY($1)", [mine[digest] for digest in deleted])
        await remove_rows(tx, list(deleted))
    return DeletedBatch(deleted, in_doubt, {**outcome.failed, **outcome.unknown})
