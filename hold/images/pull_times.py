"""Noting when manifests are pulled. A request only leaves a note in memory, so that it never waits for a write."""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple

from hold.backends.db.base import Database, Sql
from hold.backends.db.optional import write_if_possible
from hold.backends.scheduler import logging_faults
from hold.base.clock import SECOND, Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Instant, Size
from hold.images.manifests.times import note_pulls
from hold.records.blob_lifetime.states import LARGEST_METADATA
from hold.records.ledger.repository_blobs import Place

SAVED_WITHIN = 5 * SECOND

_MOST_NOTES = 100_000
_MOST_OF_OTHER_OWNERS = 100
_BATCH = 500


class _Download(NamedTuple):
    """A blob that may be a manifest or a config, and whose image the puller says that it is part of."""

    digest: Digest
    owner: Did
    repository: str | None


class PullTimes:
    def __init__(self, db: Database, clock: Clock) -> None:
        self._db = db
        self._clock = clock
        self._unsaved: dict[_Download, Instant] = {}
        self._has_unsaved = asyncio.Event()
        self._saving = asyncio.Lock()

    def note(self, digest: Digest, size: Size, owner: Did, repository: str | None) -> None:
        if size <= LARGEST_METADATA and len(self._unsaved) < _MOST_NOTES:
            self._unsaved[_Download(digest, owner, repository)] = self._clock.now()
            self._has_unsaved.set()

    async def run(self) -> None:
        while True:
            await self._has_unsaved.wait()
            await self._clock.sleep(SAVED_WITHIN)
            with logging_faults("saving the times of pulls"):
                await self.save()

    async def save(self) -> None:
        """Call it before the times are read. If it raises, the notes stay for the next call."""
        async with self._saving:
            notes = list(self._unsaved.items())
            for start in range(0, len(notes), _BATCH):
                await self._write(notes[start : start + _BATCH])
            if not self._unsaved:
                self._has_unsaved.clear()

    async def save_if_possible(self) -> None:
        if self._unsaved:
            await write_if_possible(self.save(), "the times of the latest pulls were not saved")

    async def _write(self, notes: list[tuple[_Download, Instant]]) -> None:
        pulls: dict[tuple[Place, Digest], Instant] = {}
        async with self._db.snapshot() as sql:
            for download, at in sorted(notes, key=lambda note: note[1]):
                pulls |= dict.fromkeys(await _manifests_of(sql, download), at)
        rows = list(pulls.items())
        for start in range(0, len(rows), _BATCH):
            async with self._db.write() as tx:
                await note_pulls(tx, dict(rows[start : start + _BATCH]))
        for download, at in notes:
            if self._unsaved[download] == at:
                del self._unsaved[download]


async def _manifests_of(sql: Sql, download: _Download) -> Iterable[tuple[Place, Digest]]:
    """Those that are this blob, or have it as their config. If the puller named the wrong place, any others count."""

    def query(condition: str) -> str:
        columns = "SELECT user_did, repository, digest FROM manifests WHERE"
        return (
            f"{columns} digest = $1 {condition} UNION {columns} config = $1 AND subject IS NULL {condition}"
        )

    # The owner is compared in a way that keeps SQLite from reading all of their manifests.
    rows = await sql.all(query("AND user_did || '' = $2"), download.digest, download.owner)
    rows = [row for row in rows if row[1] == download.repository] or rows
    rows = rows or await sql.all(f"{query('')} LIMIT {_MOST_OF_OTHER_OWNERS}", download.digest)
    return [(Place(owner, repository), digest) for owner, repository, digest in rows]
