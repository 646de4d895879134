"""Pull and push counts. Relays limit how many events a host may send, so pulls are written to the repo in batches."""

from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from hold.backends.batches import Batches, Note
from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import format_instant
from hold.base.did import Did
from hold.base.text import without_none
from hold.protocol.repo.syntax import hashed_key
from hold.records.ledger.repository_blobs import Place
from hold.records.pds.writer import MAX_OPS, Change, Repo

COLLECTION = "io.atcr.hold.stats"

_COLUMNS = "owner_did, repository, rkey, pulls, pushes, last_pull, last_push, updated_at"


class Counts(NamedTuple):
    owner: Did
    repository: str
    rkey: str
    pulls: int = 0
    pushes: int = 0
    last_pull: str | None = None
    last_push: str | None = None
    updated_at: str = ""

    def to_json(self) -> dict[str, Any]:
        fields = {
            "ownerDid": self.owner,
            "repository": self.repository,
            "pullCount": self.pulls,
            "pushCount": self.pushes,
            "lastPull": self.last_pull,
            "lastPush": self.last_push,
            "updatedAt": self.updated_at,
        }
        return without_none(**fields)


async def _find(sql: Sql, owner: Did, repository: str) -> Counts | None:
    row = await sql.one(
        f"SELECT {_COLUMNS} FROM stats WHERE owner_did = $1 AND repository = $2", owner, repository
    )
    return Counts(*row) if row else None


def _first(owner: Did, repository: str) -> Counts:
    return Counts(owner, repository, hashed_key(f"{owner}/{repository}"))


async def index_counts(tx: Tx, counts: Counts, *, unpublished: bool = False) -> None:
    await tx.run(
        f"""INSERT INTO stats ({_COLUMNS}, unpublished) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
            ON CONFLICT (owner_did, repository) DO UPDATE SET rkey = $3, pulls = $4, pushes = $5,
                last_pull = $6, last_push = $7, updated_at = $8, unpublished = $9""",
        *counts,
        int(unpublished),
    )


async def _publish(change: Change, counts: Counts) -> None:
    change.put(COLLECTION, counts.rkey, counts.to_json())
    await index_counts(change.tx, counts)


async def count_push(change: Change, owner: Did, repository: str) -> None:
    counts = await _find(change.tx, owner, repository) or _first(owner, repository)
    now = change.timestamp
    await _publish(change, counts._replace(pushes=counts.pushes + 1, last_push=now, updated_at=now))


async def counts_of(snapshot: Sql, owner: Did) -> AsyncIterator[Counts]:
    async for row in snapshot.stream(
        f"SELECT {_COLUMNS} FROM stats WHERE owner_did = $1 ORDER BY repository", owner
    ):
        yield Counts(*row)


async def pushes_of(sql: Sql, owner: Did) -> int:
    return int(await sql.value("SELECT COALESCE(SUM(pushes), 0) FROM stats WHERE owner_did = $1", owner))


async def delete_counts(change: Change, owner: Did, rkey: str) -> None:
    change.delete(COLLECTION, rkey)
    await change.tx.run("DELETE FROM stats WHERE owner_did = $1 AND rkey = $2", owner, rkey)


async def _counts_if_known(sql: Sql, place: Place) -> Counts | None:
    if counts := await _find(sql, *place):
        return counts
    exists = await sql.one("SELECT 1 FROM repositories WHERE user_did = $1 AND name = $2", *place)
    return _first(*place) if exists else None


async def _save_pulls(tx: Tx, place: Place, note: Note) -> None:
    if counts := await _counts_if_known(tx, place):  # Otherwise its owner has been erased since.
        at = format_instant(note.at)
        # Another replica may have saved a later pull.
        pulled = counts._replace(
            pulls=counts.pulls + note.amount,
            last_pull=max(counts.last_pull or "", at),
            updated_at=max(counts.updated_at, at),
        )
        await index_counts(tx, pulled, unpublished=True)


class RepositoryStats:
    def __init__(self, db: Database, repo: Repo, batches: Batches) -> None:
        self._db = db
        self._repo = repo
        self._batches = batches

    async def count_pull(self, owner: Did, repository: str) -> bool:
        """Returns False, counting nothing, if the repository is unknown."""
        place = Place(owner, repository)
        if is_known := await _counts_if_known(self._db, place) is not None:
            self._batches.note(_save_pulls, place)
        return is_known

    async def publish_pulls(self) -> None:
        await self._batches.save()
        while True:
            async with self._repo.write() as change:
                rows = await change.tx.all(
                    f"SELECT {_COLUMNS} FROM stats WHERE unpublished = 1 LIMIT $1", MAX_OPS
                )
                for row in rows:
                    await _publish(change, Counts(*row))
            if len(rows) < MAX_OPS:
                return

    async def delete_all(self, owner: Did) -> int:
        async with self._repo.write() as change:
            rkeys = await change.tx.column("DELETE FROM stats WHERE owner_did = $1 RETURNING rkey", owner)
            for rkey in rkeys:
                change.delete(COLLECTION, rkey)
            return len(rkeys)
