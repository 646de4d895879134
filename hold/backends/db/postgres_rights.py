"""Whether the hold's role may do what is about to be done. Asking first lets a refusal name the cure.

On SQLite each of these does nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from hold.backends.db.base import Database
from hold.backends.db.migrate import bundled_migrations, pending_versions, table_names
from hold.backends.db.problem import DatabaseProblem

_READ = ("SELECT",)
_WRITE = ("SELECT", "INSERT", "UPDATE", "DELETE")
_ONLY_A_HOLD_HAS = {"repo_head", "repo_records"}
_ENCODINGS = ("UTF8", "SQL_ASCII")  # The second stores any bytes as they come.


class _Table(NamedTuple):
    name: str
    schema: str
    owner: str
    is_owned: bool
    rights: list[str]


async def require_readable(db: Database) -> None:
    if db.shared:
        await _require_granted(db, await _tables(db), _READ)


async def require_servable(db: Database) -> None:
    """A role that may only change rows is enough, except for the first start and for an upgrade."""
    if not db.shared:
        return
    tables = await _tables(db)
    if not _has_hold(tables):
        await require_replaceable(db)
        return
    await _require_not_read_only(db)
    await _require_granted(db, tables, _WRITE)
    is_versioned = any(table.name == "schema_migrations" for table in tables)
    if not is_versioned or await pending_versions(db, bundled_migrations()):
        await require_replaceable(db)


async def require_replaceable(db: Database) -> None:
    """The hold's tables can be made, altered and dropped."""
    if not db.shared:
        return
    await _require_not_read_only(db)
    tables = await _tables(db)
    if not _has_hold(tables):
        if tables:
            raise DatabaseProblem(
                f"the database has no hold, but has a table {tables[0].name}, which the hold would replace",
                "Give the hold an empty database, or a schema of its own with search_path in database.url.",
            )
        if problem := await encoding_problem(db):
            raise problem
    role = await _role(db)
    for table in tables:
        if not table.is_owned:
            raise DatabaseProblem(
                f"the hold's tables must be altered, but {table.name} belongs to {table.owner}, not {role}",
                f"Connect as {table.owner} this once, or give each table to {role} with ALTER TABLE.",
            )
    await _require_schema(db, role)


async def encoding_problem(db: Database) -> DatabaseProblem | None:
    encoding = await db.value("SELECT current_setting('server_encoding')")
    if encoding in _ENCODINGS:
        return None
    return DatabaseProblem(
        f"the database's encoding is {encoding}, which cannot store all of users' text",
        "Use a database that was made with `createdb --encoding=UTF8 --template=template0`.",
    )


def _has_hold(tables: Sequence[_Table]) -> bool:
    return any(table.name in _ONLY_A_HOLD_HAS for table in tables)


async def _role(db: Database) -> str:
    return str(await db.value("SELECT quote_ident(current_user)"))


async def _tables(db: Database) -> list[_Table]:
    """Those of the hold's tables that exist."""
    rows = await db.all(
        """SELECT relname, relnamespace::regnamespace::text, relowner::regrole::text, pg_has_role(relowner, 'USAGE'),
                  ARRAY(SELECT verb FROM unnest($2::text[]) AS verb WHERE has_table_privilege(pg_class.oid, verb))
           FROM unnest($1::text[]) AS wanted JOIN pg_class ON pg_class.oid = to_regclass(wanted) ORDER BY relname""",
        table_names(),
        list(_WRITE),
    )
    return [_Table(*row) for row in rows]


async def _require_granted(db: Database, tables: Sequence[_Table], rights: Sequence[str]) -> None:
    for table in tables:
        if missing := [right for right in rights if right not in table.rights]:
            role = await _role(db)
            raise DatabaseProblem(
                f"the role {role} lacks the right {missing[0]} on the table {table.name}",
                f"As {table.owner}, run `GRANT {', '.join(rights)} ON ALL TABLES IN SCHEMA {table.schema} TO {role}`.",
            )


async def _require_not_read_only(db: Database) -> None:
    if await db.value("SELECT current_setting('transaction_read_only')") == "on":
        raise DatabaseProblem(
            "PostgreSQL is read-only",
            "Turn default_transaction_read_only off. A provider may turn it on when the disk is nearly full.",
        )


async def _require_schema(db: Database, role: str) -> None:
    [(schema, may_create, database)] = await db.all(
        """SELECT quote_ident(current_schema()), has_schema_privilege(current_schema(), 'CREATE'),
                  quote_ident(current_database())"""
    )
    if schema is None:
        raise DatabaseProblem(
            f"search_path names no schema that the role {role} can use",
            f"Make one with CREATE SCHEMA, give it to {role}, and name it as search_path in database.url.",
        )
    if not may_create:
        raise DatabaseProblem(
            f"the role {role} may not make tables in the database {database}",
            f"As that database's owner, connect to it and run `GRANT CREATE ON SCHEMA {schema} TO {role}`.",
        )
