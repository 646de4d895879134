"""A temporary SQLite database with the hold's tables, for work that would not fit in memory."""

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager

from hold.db.migrate import bundled_migrations, statements
from hold.db.sqlite import SqliteTx
from hold.errors import SetupError

_PRAGMAS = ("journal_mode = OFF", "synchronous = OFF", "cache_size = -32000", "temp_store = FILE")
_INDEX_FOR_RECOUNTS = "manifests_by_repository"


class Scratch(SqliteTx):
    def __init__(self, connection: sqlite3.Connection) -> None:
        super().__init__(connection)
        self.connection = connection


@contextmanager
def open_scratch(migrations: Mapping[int, str] | None = None) -> Iterator[Scratch]:
    """SQLite unlinks a nameless database as it opens it, so not even a killed command leaves it behind."""
    with closing(sqlite3.connect("", isolation_level=None)) as connection:
        for pragma in _PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")
        connection.execute("BEGIN")
        for _, script in sorted((migrations or bundled_migrations()).items()):
            for statement in statements(script):
                connection.execute(statement)
        indexes = "SELECT name FROM sqlite_master WHERE type = 'index' AND sql IS NOT NULL AND name <> ?"
        for (index,) in connection.execute(indexes, (_INDEX_FOR_RECOUNTS,)).fetchall():
            connection.execute(f"DROP INDEX {index}")
        try:
            yield Scratch(connection)
        except Exception as error:
            cause = error.__cause__ or error
            # SQLite ends a transaction that runs out of room, which tells this disk from the hold's.
            if isinstance(cause, sqlite3.OperationalError) and not connection.in_transaction:
                raise SetupError(
                    f"cannot write a temporary file ({cause}): set TMPDIR to a place with more room"
                ) from error
            raise
