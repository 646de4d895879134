"""Paging backwards through a table with a rising integer key. Rows added meanwhile do not shift the pages."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from hold.backends.db.base import Database, Row
from hold.base.errors import BadRequest


@dataclass(frozen=True)
class Page:
    items: list[dict[str, Any]]
    cursor: str | None


def parse_cursor(cursor: str) -> int | None:
    if not re.fullmatch(r"[0-9]{0,18}", cursor):
        raise BadRequest("InvalidRequest", "the cursor is not one that this list gave")
    return int(cursor) if cursor else None


async def newest_first(
    db: Database,
    select: str,
    key: str,
    conditions: Iterable[tuple[str, str | int | None]],
    to_json: Callable[[Row], dict[str, Any]],
    *,
    cursor: str,
    limit: int,
) -> Page:
    """One page, newest first. `key` must be the first column selected.

    A condition is a clause and the value for its `$`, such as `("actor = $", did)`. It is skipped if the value is
    None.
    """
    clauses: list[str] = []
    values: list[str | int] = []
    for clause, value in (*conditions, (f"{key} < $", parse_cursor(cursor))):
        if isinstance(value, str) and not value.isprintable():
            raise BadRequest("InvalidRequest", "a filter cannot hold control characters")
        if value is not None:
            values.append(value)
            clauses.append(clause.replace("$", f"${len(values)}"))
    where = f"WHERE {' AND '.join(clauses)}" if clauses else ""
    rows = await db.scan(f"{select} {where} ORDER BY {key} DESC LIMIT ${len(values) + 1}", *values, limit + 1)
    return Page(list(map(to_json, rows[:limit])), str(rows[limit - 1][0]) if rows[limit:] else None)
