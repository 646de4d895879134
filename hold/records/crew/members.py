"""Crew records and their index."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import orjson

from hold.backends.db.base import Row, Sql, Tx
from hold.backends.db.search import containing
from hold.base.did import Did
from hold.records.pds.writer import Change

COLLECTION = "io.atcr.hold.crew"
READ = "blob:read"
WRITE = "blob:write"
ADMIN = "crew:admin"
PERMISSIONS = (READ, WRITE, ADMIN)

SEARCHED_TEXT = "LOWER(did || ' ' || role || ' ' || COALESCE(tier, '') || ' ' || COALESCE(name, ''))"
"""The SQL for what a search of the crew looks in."""

_COLUMNS = "did, rkey, role, permissions, tier, added_at, name"


@dataclass(frozen=True)
class Member:
    did: Did
    rkey: str
    role: str
    permissions: tuple[str, ...]
    tier: str | None
    added_at: str
    name: str | None = None
    """The first segment of their images' names."""

    def to_json(self) -> dict[str, Any]:
        return {
            "member": self.did,
            "role": self.role,
            "permissions": list(self.permissions),
            "addedAt": self.added_at,
            **({"tier": self.tier} if self.tier else {}),
            **({"name": self.name} if self.name else {}),
        }


def _member(row: Row) -> Member:
    did, rkey, role, permissions, tier, added_at, name = row
    return Member(did, rkey, role, tuple(orjson.loads(permissions)), tier, added_at, name)


async def find_member(sql: Sql, did: Did) -> Member | None:
    row = await sql.one(f"SELECT {_COLUMNS} FROM crew WHERE did = $1", did)
    return _member(row) if row else None


async def list_members(sql: Sql, *, limit: int, after: str = "", search: str = "") -> list[Member]:
    rows = await sql.all(
        f"SELECT {_COLUMNS} FROM crew WHERE did > $1 AND {SEARCHED_TEXT} LIKE $2 ESCAPE '!' ORDER BY did LIMIT $3",
        after,
        containing(search),
        limit,
    )
    return [_member(row) for row in rows]


async def count_members(sql: Sql) -> int:
    return int(await sql.value("SELECT COUNT(*) FROM crew"))


async def index_member(tx: Tx, member: Member) -> None:
    await tx.run(
        f"""INSERT INTO crew ({_COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7)
            ON CONFLICT (did) DO UPDATE
            SET rkey = $2, role = $3, permissions = $4, tier = $5, added_at = $6, name = $7""",
        member.did,
        member.rkey,
        member.role,
        orjson.dumps(member.permissions).decode(),
        member.tier,
        member.added_at,
        member.name,
    )


async def save_member(change: Change, member: Member) -> None:
    change.put(COLLECTION, member.rkey, member.to_json())
    await index_member(change.tx, member)


async def delete_member(change: Change, member: Member) -> None:
    change.delete(COLLECTION, member.rkey)
    await change.tx.run("DELETE FROM crew WHERE did = $1", member.did)


async def names_of_members(sql: Sql, dids: Collection[str]) -> dict[str, str]:
    rows = await sql.all("SELECT did, name FROM crew WHERE did = ANY($1) AND name IS NOT NULL", list(dids))
    return {row[0]: row[1] for row in rows}
