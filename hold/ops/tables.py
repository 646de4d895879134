"""The hold's tables as its migrations declare them, and reading or filling any of them a page at a time."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from hold.backends.db.base import Database, Row, Sql, Tx
from hold.base.errors import HoldError, SetupError
from hold.ops.scratch import open_scratch

PAGE = 2000


@dataclass(frozen=True)
class Table:
    """The first `key_width` columns are the primary key. `types` has each column's declared type."""

    name: str
    columns: tuple[str, ...]
    key_width: int
    types: Mapping[str, str]

    @property
    def key(self) -> tuple[str, ...]:
        return self.columns[: self.key_width]

    @property
    def has_key(self) -> str:
        """A SQL condition that selects one row. Its parameters are the values of the primary key."""
        return f"({_listed(self.key)}) = ({_marks(self.key_width)})"

    @property
    def select(self) -> str:
        return f"SELECT {_listed(self.columns)} FROM {self.name}"

    @property
    def insert(self) -> str:
        return f"INSERT INTO {self.name} ({_listed(self.columns)}) VALUES ({_marks(len(self.columns))})"

    def narrowed(self, columns: Sequence[str]) -> Self:
        """The key and these columns only."""
        return replace(self, columns=(*self.key, *columns))

    async def page(self, sql: Sql, after: Row = ()) -> Sequence[Row]:
        """Up to PAGE rows after the key `after`, in key order. SQLite and PostgreSQL give the same order."""
        where = f"WHERE ({_listed(self.key)}) > ({_marks(self.key_width)})" if after else ""
        return await sql.all(f"{self.select} {where} ORDER BY {_listed(self.key)} LIMIT {PAGE}", *after)

    async def pages(self, sql: Sql) -> AsyncIterator[Sequence[Row]]:
        after: Row = ()
        while rows := await self.page(sql, after):
            yield rows
            await asyncio.sleep(0)  # SQLite's own calls never wait, so Ctrl-C would go unnoticed
            after = rows[-1][: self.key_width]

    async def fill(self, tx: Tx, rows: Sequence[Row]) -> None:
        await asyncio.sleep(0)
        try:
            await tx.run_many(self.insert, rows)
        except (HoldError, SetupError):
            raise
        except Exception as error:  # Each driver has its own errors for a value or key that it will not take.
            raise SetupError(f"the database refuses a row of {self.name}: {error}") from error

    async def copy(self, source: Sql, target: Tx) -> int:
        """Replaces the target's rows. Returns how many there are."""
        await target.run(f"DELETE FROM {self.name}")
        count = 0
        async for rows in self.pages(source):
            await self.fill(target, rows)
            count += len(rows)
        return count


def _listed(columns: Sequence[str]) -> str:
    return ", ".join(f'"{column}"' for column in columns)


def _marks(count: int) -> str:
    return ", ".join(f"${number + 1}" for number in range(count))


def declared_tables(migrations: Mapping[int, str] | None = None) -> dict[str, Table]:
    """In the order of their creation. Other programs' tables in the same database are not among them."""
    tables = {}
    with open_scratch(migrations) as scratch:
        query = scratch.connection.execute
        for (name,) in query("SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY rowid").fetchall():
            columns = query(
                "SELECT name, type, pk FROM pragma_table_info(?) ORDER BY pk = 0, pk, cid", (name,)
            ).fetchall()
            types = {column: kind for column, kind, _ in columns}
            tables[name] = Table(name, tuple(types), sum(pk > 0 for *_, pk in columns), types)
    return tables


async def table_exists(db: Database, sql: Sql, name: str) -> bool:
    query = "SELECT to_regclass($1)::text" if db.shared else "SELECT name FROM sqlite_master WHERE name = $1"
    return await sql.value(query, name) is not None


async def allow_pauses(db: Database, tx: Tx) -> None:
    """Lift the idle timeout for this transaction, which may pause for long while it works on a scratch database.

    The timeout is there to end the transactions of dead replicas.
    """
    if db.shared:
        await tx.run("SET LOCAL idle_in_transaction_session_timeout = 0")


async def drop_schema(tx: Tx) -> None:
    for name in ("schema_migrations", *reversed(declared_tables())):
        await tx.run(f"DROP TABLE IF EXISTS {name}")
