"""Stored overrides. A user or pool (the "subject") has at most one for each repository, resource and rule."""

from typing import Any, NamedTuple

from hold.backends.db.base import Sql, Tx
from hold.backends.db.search import containing
from hold.base.clock import format_instant
from hold.base.quantities import Instant
from hold.base.text import without_none
from hold.policy.quota.policy import Override

POOL_PREFIX = "pool:"

_COLUMNS = "resource, rule, value, repository, reason, expires_at"
_LIVE = "(expires_at IS NULL OR expires_at > $1)"


class StoredOverride(NamedTuple):
    subject: str
    override: Override
    position: int

    @property
    def cursor(self) -> str:
        return f"{self.subject} {self.position}"

    def to_json(self) -> dict[str, Any]:
        override = self.override
        fields = {
            "pool" if self.subject.startswith(POOL_PREFIX) else "userDid": self.subject.removeprefix(
                POOL_PREFIX
            ),
            "repository": override.repository or None,
            "resource": override.resource,
            "rule": override.rule,
            "value": override.value,
            "reason": override.reason or None,
            "expiresAt": None if override.expires_at is None else format_instant(override.expires_at),
        }
        return without_none(**fields)


async def live_overrides(sql: Sql, subject: str, now: Instant) -> list[Override]:
    query = f"SELECT {_COLUMNS} FROM quota_overrides WHERE subject = $2 AND {_LIVE} ORDER BY position"
    return [Override(*row) for row in await sql.all(query, now, subject)]


async def list_overrides(
    sql: Sql, now: Instant, *, limit: int, subject: str | None = None, cursor: str = "", search: str = ""
) -> list[StoredOverride]:
    """Sorted by subject, and then in the order in which the overrides apply."""
    after, _, position = cursor.rpartition(" ")
    rows = await sql.all(
        f"""SELECT subject, position, {_COLUMNS} FROM quota_overrides
            WHERE {_LIVE} AND subject = COALESCE($2, subject) AND (subject, position) > ($3, $4)
            AND LOWER(subject || ' ' || repository || ' ' || reason) LIKE $5 ESCAPE '!'
            ORDER BY subject, position LIMIT $6""",
        now,
        subject,
        after,
        int(position) if position.isascii() and position.isdigit() and len(position) < 16 else 0,
        containing(search),
        limit,
    )
    return [StoredOverride(row[0], Override(*row[2:]), row[1]) for row in rows]


async def save_override(tx: Tx, subject: str, override: Override) -> StoredOverride:
    position = await tx.value(
        "SELECT COALESCE(MAX(position), 0) + 1 FROM quota_overrides WHERE subject = $1", subject
    )
    await tx.run(
        f"""INSERT INTO quota_overrides ({_COLUMNS}, subject, position) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
            ON CONFLICT (subject, repository, resource, rule)
            DO UPDATE SET value = $3, reason = $5, expires_at = $6, position = $8""",
        *override,
        subject,
        position,
    )
    return StoredOverride(subject, override, position)


async def delete_overrides(tx: Tx, subject: str, repository: str, resource: str, rule: str | None) -> int:
    return await tx.run(
        """DELETE FROM quota_overrides
           WHERE subject = $1 AND repository = $2 AND resource = $3 AND rule = COALESCE($4, rule)""",
        subject,
        repository,
        resource,
        rule,
    )


async def delete_expired(tx: Tx, now: Instant) -> list[StoredOverride]:
    rows = await tx.all(
        f"DELETE FROM quota_overrides WHERE expires_at <= $1 RETURNING subject, position, {_COLUMNS}", now
    )
    return [StoredOverride(row[0], Override(*row[2:]), row[1]) for row in rows]
