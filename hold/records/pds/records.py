"""Stored records.

Only sync.getBlocks finds a record by its CID. CIDs are random, so in a plain index each new record would change a
different database page. The index therefore starts with the record's *era*, a number that rises by one every `_ERA`
records written. A commit then changes only a few pages of the current era, and a look-up tries every era.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.protocol.repo.cbor import to_json

_ERA = 2048


class StoredRecord(NamedTuple):
    path: str
    cid: bytes
    block: bytes

    @property
    def rkey(self) -> str:
        return self.path.partition("/")[2]

    @property
    def value(self) -> Any:
        return to_json(self.block)


async def store_records(tx: Tx, records: Sequence[tuple[str, bytes, bytes]], rev: str, written: int) -> int:
    """Create or replace each (path, CID, block). Takes the head's `written`, and returns its next value."""
    era = written // _ERA
    await tx.run_many(
        """INSERT INTO repo_records (path, cid, block, rev, era) VALUES ($1, $2, $3, $4, $5)
           ON CONFLICT (path) DO UPDATE SET cid = $2, block = $3, rev = $4, era = $5""",
        [(*record, rev, era) for record in records],
    )
    return written + len(records)


async def record_block(sql: Sql, cid: bytes, written: int) -> bytes | None:
    query = "SELECT block FROM repo_records WHERE era = ANY($1) AND cid = $2 LIMIT 1"
    block: bytes | None = await sql.value(query, list(range(written // _ERA + 1)), cid)
    return block


async def get_record(sql: Sql, collection: str, rkey: str) -> StoredRecord | None:
    row = await sql.one("SELECT path, cid, block FROM repo_records WHERE path = $1", f"{collection}/{rkey}")
    return StoredRecord(*row) if row else None


async def get_records(sql: Sql, collection: str, rkeys: Iterable[str]) -> list[StoredRecord]:
    paths = [f"{collection}/{rkey}" for rkey in rkeys]
    rows = await sql.all(
        "SELECT path, cid, block FROM repo_records WHERE path = ANY($1) ORDER BY path", paths
    )
    return [StoredRecord(*row) for row in rows]


async def list_records(
    sql: Sql, collection: str, *, limit: int, cursor: str | None = None, ascending: bool = False
) -> list[StoredRecord]:
    """One page of records. The cursor is a record key, and the page starts just past that record."""
    low, high = f"{collection}/", f"{collection}0"  # '0' is the character after '/'
    if cursor:
        low, high = (low + cursor, high) if ascending else (low, low + cursor)
    rows = await sql.all(
        f"""SELECT path, cid, block FROM repo_records WHERE path > $1 AND path < $2
            ORDER BY path {"ASC" if ascending else "DESC"} LIMIT $3""",
        low,
        high,
        limit,
    )
    return [StoredRecord(*row) for row in rows]


async def list_collections(sql: Sql) -> list[str]:
    collections: list[str] = []
    after = ""
    while path := await sql.value("SELECT MIN(path) FROM repo_records WHERE path > $1", after):
        collections.append(path.partition("/")[0])
        after = f"{collections[-1]}0"
    return collections
