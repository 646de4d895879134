"""Moving a stopped hold from SQLite to PostgreSQL, row for row, so that relays and GC notice nothing."""

from hold.backends.db.base import Database, Row, Sql
from hold.backends.db.connect import connect_postgres, open_database
from hold.backends.db.migrate import apply_migrations, bundled_migrations
from hold.backends.db.postgres_rights import require_replaceable
from hold.base.errors import SetupError
from hold.ops.local import NoHold, Progress, quiet, stored_head
from hold.ops.tables import Table, allow_pauses, declared_tables, drop_schema
from hold.records.ownership.copies import is_copy, make_copy, make_original
from hold.settings import Settings


async def copy_database(settings: Settings, url: str, progress: Progress = quiet) -> dict[str, int]:
    """Copy in one transaction, which commits only after every row has been read back. Returns rows per table."""
    if settings.postgres_url:
        raise SetupError("database.url already names PostgreSQL: copy with the settings that use SQLite")
    if not url.startswith(("postgres://", "postgresql://")):
        raise SetupError("expected a URL such as postgresql://user@host/name")
    if not settings.sqlite_path.exists():
        raise NoHold(settings)
    async with open_database(settings) as db:
        target = await connect_postgres(url)
        try:
            await require_replaceable(target)
            async with db.snapshot() as source:
                counts = await _copy(source, target, progress, is_original=not await is_copy(db))
        finally:
            await target.close()
        async with db.write() as tx:
            # This is a move, so the file that is left behind is the one that must never delete again.
            await make_copy(tx)
    return counts


async def _copy(source: Sql, target: Database, progress: Progress, *, is_original: bool) -> dict[str, int]:
    counts = {}
    async with target.write() as tx:
        await allow_pauses(target, tx)
        if head := await stored_head(target, tx):
            raise SetupError(f"that database already holds {head.did}: copy into an empty one")
        await drop_schema(tx)
        await apply_migrations(target, tx, bundled_migrations())
        tables = declared_tables().values()
        for table in tables:
            progress(f"Copying {table.name}")
            counts[table.name] = await table.copy(source, tx)
        for table in tables:
            progress(f"Verifying {table.name}")
            await tx.run(f"ANALYZE {table.name}")
            await _verify(table, source, tx)
        if is_original:
            await make_original(target, tx)
    return counts


async def _verify(table: Table, source: Sql, copy: Sql) -> None:
    after: Row = ()
    while (rows := await table.page(source, after)) == await table.page(copy, after):
        if not rows:
            return
        after = rows[-1][: table.key_width]
    raise SetupError(f"the copy of {table.name} differs from the original, so nothing was kept")
