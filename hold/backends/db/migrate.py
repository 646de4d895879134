"""Numbered migrations, applied together in one transaction. A released file is never edited.

They use the types TEXT, BIGINT and BLOB, and may end a table with WITHOUT ROWID; each engine adapts those.
Replicas of the previous release keep running during an upgrade, so a migration only adds to the schema.
"""

import re
from collections.abc import Mapping
from importlib.resources import files

from hold.backends.db.base import Database, Sql, Tx
from hold.base.errors import SetupError


def bundled_migrations() -> dict[int, str]:
    entries = (files("hold.backends.db") / "migrations").iterdir()
    return {int(entry.name.partition("_")[0]): entry.read_text("utf-8") for entry in entries}


def statements(script: str) -> list[str]:
    return [statement.strip() for statement in re.sub(r"--.*", "", script).split(";") if statement.strip()]


def table_names() -> list[str]:
    created = re.findall(r"(?m)^CREATE TABLE (\w+)", "\n".join(bundled_migrations().values()))
    return ["schema_migrations", *created]


async def pending_versions(sql: Sql, migrations: Mapping[int, str]) -> list[int]:
    applied = set(await sql.column("SELECT version FROM schema_migrations"))
    if unknown := applied - migrations.keys():
        raise SetupError(
            f"the database was written by a newer release of hold (it has migration {max(unknown)}, and this "
            f"release ends at {max(migrations)}): upgrade hold, or restore a backup made by this release"
        )
    return sorted(migrations.keys() - applied)


async def apply_migrations(db: Database, tx: Tx, migrations: Mapping[int, str]) -> None:
    """Apply the migrations that are still pending. `migrations` must include all that were applied before."""
    # PostgreSQL wants the right to make tables even for IF NOT EXISTS, and a role that only serves may lack it.
    if not (db.shared and await tx.value("SELECT to_regclass('schema_migrations') IS NOT NULL")):
        await tx.run("CREATE TABLE IF NOT EXISTS schema_migrations (version BIGINT PRIMARY KEY)")
    for version in await pending_versions(tx, migrations):
        for statement in statements(migrations[version]):
            await tx.run(db.adapt_schema(statement))
        await tx.run("INSERT INTO schema_migrations (version) VALUES ($1)", version)


async def migrate(db: Database, migrations: Mapping[int, str] | None = None) -> None:
    async with db.write() as tx:
        await apply_migrations(db, tx, migrations or bundled_migrations())
