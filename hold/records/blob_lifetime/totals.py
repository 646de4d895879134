"""Two running totals over the table `blobs`: the bytes that it lists, and how often rows have been removed."""

from hold.backends.db.base import Database, Sql, Tx
from hold.backends.db.facts import read_fact, write_fact
from hold.base.quantities import Size

_REMOVALS = "blob_removals"
_BYTES = "physical_bytes"


async def physical_bytes(sql: Sql) -> Size:
    """The size of all known blobs together, each counted once."""
    return Size(await _read(sql, _BYTES))


async def add_physical_bytes(tx: Tx, change: Size) -> None:
    await _add(tx, _BYTES, change)


async def sum_blob_sizes(snapshot: Sql) -> Size:
    """What `physical_bytes` should be. It reads every row."""
    return Size(await snapshot.value("SELECT COALESCE(SUM(size), 0) FROM blobs"))


async def recount_physical_bytes(db: Database) -> None:
    """Correct the running total of bytes.

    Writers change the total and the table together, so an error measured in a snapshot is the same size later.
    """
    async with db.snapshot() as snapshot:
        difference = await sum_blob_sizes(snapshot) - await physical_bytes(snapshot)
    if difference:
        async with db.write() as tx:
            await add_physical_bytes(tx, difference)


async def removal_count(sql: Sql) -> int:
    """Read this count before asking storage about a blob. If it rises meanwhile, storage's answer may be stale."""
    return await _read(sql, _REMOVALS)


async def count_removal(tx: Tx) -> None:
    await _add(tx, _REMOVALS, 1)


async def _read(sql: Sql, name: str) -> int:
    return int(await read_fact(sql, name) or 0)


async def _add(tx: Tx, name: str, amount: int) -> None:
    if amount:
        await write_fact(tx, name, str(await _read(tx, name) + amount))
