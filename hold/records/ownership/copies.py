"""Telling a copy of a database from the original, by the place in which its rows were first found."""

from hold.backends.db.base import Database, Tx
from hold.backends.db.facts import read_fact, write_fact

_PLACE = "database_place"
_NOWHERE = "none"


async def is_copy(db: Database) -> bool:
    return await read_fact(db, _PLACE) not in (None, await db.place())


async def note_first_place(db: Database, tx: Tx) -> None:
    """A new database, or one of a release that noted no place, is the original."""
    if await read_fact(tx, _PLACE) is None:
        await make_original(db, tx)


async def make_original(db: Database, tx: Tx) -> None:
    await write_fact(tx, _PLACE, await db.place(tx))


async def make_copy(tx: Tx) -> None:
    await write_fact(tx, _PLACE, _NOWHERE)
