"""Stored pools. A pool's usage is the sum over the distinct layers of all its members."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from hold.backends.db.base import Row, Sql, Tx
from hold.backends.db.search import containing
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import NO_BYTES, Size
from hold.policy.quota.overrides import POOL_PREFIX
from hold.policy.quota.resources import POOL_RESOURCES
from hold.records.blob_lifetime.numbering import find_ids
from hold.settings.quota import Mode

_COLUMNS = "name, description, mode, storage_limit, repositories_limit, manifests_limit, used"
_RECOUNT = """SELECT COALESCE(SUM(size), 0) FROM (
    SELECT MAX(h.size) AS size FROM pool_members m JOIN holdings h ON h.user_did = m.user_did
    WHERE m.pool = $1 GROUP BY h.digest_id
) AS layers"""


@dataclass(frozen=True)
class Pool:
    name: str
    description: str = ""
    mode: Mode | None = None
    limits: Mapping[str, int | None] = field(default_factory=dict)
    used: Size = NO_BYTES

    @property
    def subject(self) -> str:
        return POOL_PREFIX + self.name


@dataclass(frozen=True)
class Share:
    """What one member has of a pool. Shares overlap where members have the same layer."""

    user: Did
    used: Size
    exclusive: Size
    """The layers that no other member has. The pool would shrink by this much without the member."""


def _pool(row: Row) -> Pool:
    name, description, mode, *limits, used = row
    return Pool(name, description, mode, dict(zip(POOL_RESOURCES, limits, strict=True)), used)


async def find_pool(sql: Sql, name: str) -> Pool | None:
    row = await sql.one(f"SELECT {_COLUMNS} FROM pools WHERE name = $1", name)
    return _pool(row) if row else None


async def pools_of(sql: Sql, user: Did) -> list[Pool]:
    query = f"SELECT {_COLUMNS} FROM pool_members m JOIN pools ON name = m.pool WHERE m.user_did = $1 ORDER BY name"
    return [_pool(row) for row in await sql.all(query, user)]


async def list_pools(sql: Sql, *, limit: int, after: str = "", search: str = "") -> list[Pool]:
    rows = await sql.all(
        f"""SELECT {_COLUMNS} FROM pools WHERE name > $1 AND LOWER(name || ' ' || description) LIKE $2 ESCAPE '!'
            ORDER BY name LIMIT $3""",
        after,
        containing(search),
        limit,
    )
    return [_pool(row) for row in rows]


async def members_of(sql: Sql, name: str) -> list[Did]:
    return await sql.column("SELECT user_did FROM pool_members WHERE pool = $1 ORDER BY user_did", name)


async def shares_of(snapshot: Sql, name: str) -> list[Share]:
    """Every member's share, the largest first. It reads all their layers, so it is not for lists of pools."""
    rows = await snapshot.all(
        """SELECT holder, SUM(size) FROM (
               SELECT MIN(h.user_did) AS holder, MAX(h.size) AS size
               FROM pool_members m JOIN holdings h ON h.user_did = m.user_did
               WHERE m.pool = $1 GROUP BY h.digest_id HAVING MIN(h.user_did) = MAX(h.user_did)
           ) AS layers GROUP BY holder""",
        name,
    )
    exclusive = {row[0]: row[1] for row in rows}
    rows = await snapshot.all(
        """SELECT m.user_did, COALESCE(u.used, 0) FROM pool_members m
           LEFT JOIN usage u ON u.user_did = m.user_did WHERE m.pool = $1""",
        name,
    )
    shares = [Share(user, used, exclusive.get(user, NO_BYTES)) for user, used in rows]
    return sorted(shares, key=lambda each: (-each.used, each.user))


async def save_pool(tx: Tx, pool: Pool) -> None:
    await tx.run(
        f"""INSERT INTO pools ({_COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, 0) ON CONFLICT (name) DO UPDATE
            SET description = $2, mode = $3, storage_limit = $4, repositories_limit = $5, manifests_limit = $6""",
        pool.name,
        pool.description,
        pool.mode,
        *(pool.limits.get(resource) for resource in POOL_RESOURCES),
    )


async def change_members(tx: Tx, name: str, joining: Collection[Did], leaving: Collection[Did]) -> None:
    """It reads only the layers of those who join or leave, and does so off the event loop."""
    await tx.run("DELETE FROM pool_members WHERE pool = $1 AND user_did = ANY($2)", name, list(leaving))
    change = await _bytes_outside(tx, name, joining) - await _bytes_outside(tx, name, leaving)
    await tx.run_many(
        "INSERT INTO pool_members (pool, user_did) VALUES ($1, $2)", [(name, did) for did in joining]
    )
    await add_usage(tx, name, change)


async def _bytes_outside(sql: Sql, name: str, users: Collection[Did]) -> Size:
    """The size of these users' distinct layers that no member of the pool has."""
    if not users:
        return NO_BYTES
    [(total,)] = await sql.scan(
        """SELECT SUM(size) FROM (
               SELECT digest_id, MAX(size) AS size FROM holdings WHERE user_did = ANY($2) GROUP BY digest_id
           ) AS layers WHERE NOT EXISTS (
               SELECT 1 FROM blob_refs r CROSS JOIN pool_members m CROSS JOIN holdings h
               WHERE r.digest_id = layers.digest_id AND m.pool = $1 AND m.user_did = r.user_did
               AND h.user_did = r.user_did AND h.digest_id = r.digest_id LIMIT 1 OFFSET 0
           )""",  # OFFSET keeps PostgreSQL from making it a join that reads all the pool's layers.
        name,
        list(users),
    )
    return total or NO_BYTES


async def delete_pool(tx: Tx, pool: Pool) -> None:
    await tx.run("DELETE FROM pools WHERE name = $1", pool.name)
    await tx.run("DELETE FROM quota_overrides WHERE subject = $1", pool.subject)
    await tx.run("DELETE FROM quota_marks WHERE subject = $1", pool.subject)
    await tx.run("DELETE FROM quota_thresholds WHERE subject = $1", pool.subject)
    await tx.run("DELETE FROM usage_history WHERE subject = $1", pool.subject)


async def unshared_bytes(sql: Sql, name: str, user: Did, sizes: Mapping[Digest, Size]) -> Size:
    """The total size of the layers in `sizes` that no member of the pool other than `user` has."""
    if not sizes:
        return NO_BYTES
    by_id = {number: sizes[digest] for digest, number in (await find_ids(sql, sizes)).items()}
    return sum(sizes.values(), NO_BYTES) - await shared_bytes(sql, name, user, by_id)


async def shared_bytes(sql: Sql, name: str, user: Did, sizes: Mapping[int, Size]) -> Size:
    """The total size of those of the layers, given by their numbers, that another member of the pool has too."""
    shared = await sql.column(
        """SELECT DISTINCT h.digest_id FROM pool_members m CROSS JOIN holdings h
           WHERE m.pool = $1 AND m.user_did <> $2 AND h.user_did = m.user_did AND h.digest_id = ANY($3)""",
        name,
        user,
        list(sizes),
    )
    return sum((sizes[number] for number in shared), NO_BYTES)


async def add_usage(tx: Tx, name: str, change: Size) -> None:
    await tx.run("UPDATE pools SET used = used + $2 WHERE name = $1", name, change)


async def pool_counts(sql: Sql, name: str) -> tuple[int, int]:
    """The members' repositories and manifests."""
    [(repositories, manifests)] = await sql.all(
        """SELECT COALESCE(SUM(u.repositories), 0), COALESCE(SUM(u.manifests), 0)
           FROM pool_members m JOIN usage u ON u.user_did = m.user_did WHERE m.pool = $1""",
        name,
    )
    return repositories, manifests


async def pending_of_others(sql: Sql, name: str, user: Did) -> Size:
    """The bytes that the pool's other members have uploaded and not yet used.

    That is the parts of their open uploads, and their pending blobs that no member of the pool has as a layer.
    """
    [(total,)] = await sql.scan(
        """SELECT (
               SELECT COALESCE(SUM(size), 0) FROM (
                   SELECT MAX(c.size) AS size FROM pool_members m JOIN claims c ON c.user_did = m.user_did
                   WHERE m.pool = $1 AND m.user_did <> $2 AND c.state = 'pending' AND NOT EXISTS (
                       SELECT 1 FROM blob_refs r CROSS JOIN pool_members o
                       WHERE r.digest_id = c.digest_id AND r.rkey <> '' AND o.pool = $1 AND o.user_did = r.user_did
                   ) GROUP BY c.digest_id
               ) AS claimed
           ) + (
               SELECT COALESCE(SUM(p.size), 0) FROM pool_members m
               JOIN uploads u ON u.user_did = m.user_did JOIN upload_parts p ON p.upload_id = u.id
               WHERE m.pool = $1 AND m.user_did <> $2
           )""",
        name,
        user,
    )
    return Size(total)


async def miscounted_pools(snapshot: Sql) -> list[str]:
    totals = await snapshot.all("SELECT name, used FROM pools ORDER BY name")
    return [name for name, used in totals if await snapshot.value(_RECOUNT, name) != used]


async def recount_pool(tx: Tx, name: str) -> None:
    [(used,)] = await tx.scan(_RECOUNT, name)
    await tx.run("UPDATE pools SET used = $2 WHERE name = $1", name, used)
