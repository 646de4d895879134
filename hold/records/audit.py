"""The audit log: who did what, written in the transaction that did it.

A new entry's id is the highest id plus one. Code that deletes entries first adds an entry about the deletion. So the
entry with the highest id is never deleted, and no id is used twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import orjson

from hold.backends.db.base import Database, Row, Sql, Tx
from hold.backends.db.newest_first import Page, newest_first
from hold.base.clock import Clock, format_instant
from hold.base.did import Did
from hold.base.quantities import Duration, Instant
from hold.base.text import without_none
from hold.base.units import format_duration

_SELECT = "SELECT id, at, actor, action, subject, detail FROM audit_log"
_PRUNE_BATCH = 5000
_BILLING = "action LIKE 'billing.%'"


async def audit(
    tx: Tx, at: Instant, actor: Did | None, action: str, subject: Did | None, **detail: Any
) -> None:
    """`actor` is None when the hold itself acts. `subject` is the DID that the entry is about."""
    await tx.run(
        """INSERT INTO audit_log (id, at, actor, action, subject, detail)
           VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM audit_log), $1, $2, $3, $4, $5)""",
        at,
        actor,
        action,
        subject,
        orjson.dumps(without_none(**detail)).decode(),
    )


class Reader(Protocol):
    @property
    def did(self) -> Did: ...

    @property
    def is_admin(self) -> bool: ...


@dataclass(frozen=True)
class AuditFilter:
    """`action` is a prefix. `since` is included and `until` is not."""

    actor: str | None = None
    subject: str | None = None
    action: str | None = None
    since: Instant | None = None
    until: Instant | None = None


@dataclass(frozen=True)
class AuditLog:
    db: Database
    clock: Clock
    retention: Duration

    async def page(
        self,
        reader: Reader,
        wanted: AuditFilter,
        *,
        own: bool = False,
        only_about: bool = False,
        cursor: str = "",
        limit: int = 100,
    ) -> Page:
        """Admins see every entry, unless they ask for their `own`. Other readers see the entries by or about them.

        `only_about` leaves out what the reader did to other users, because those entries are the other users' data.
        """
        conditions = [
            ("subject = $", reader.did if only_about else None),
            ("(actor = $ OR subject = $)", None if reader.is_admin and not own else reader.did),
            ("actor = $", wanted.actor),
            ("subject = $", wanted.subject),
            ("SUBSTR(action, 1, LENGTH($)) = $", wanted.action),
            ("at >= $", wanted.since),
            ("at < $", wanted.until),
        ]
        return await newest_first(self.db, _SELECT, "id", conditions, _to_json, cursor=cursor, limit=limit)

    async def prune(self) -> None:
        now = self.clock.now()
        expired, cutoff = "SELECT id FROM audit_log WHERE at < $1 LIMIT $2", now - self.retention
        if not await self.db.one(expired, cutoff, 1):
            return
        async with self.db.write() as tx:
            await audit(tx, now, None, "audit.pruned", None, before=format_instant(cutoff))
        deleted = _PRUNE_BATCH
        while deleted == _PRUNE_BATCH:
            async with self.db.write() as tx:
                deleted = await tx.run(f"DELETE FROM audit_log WHERE id IN ({expired})", cutoff, _PRUNE_BATCH)

    async def export_user(self, sql: Sql, user: Did) -> Any:
        rows = sql.stream(f"{_SELECT} WHERE actor = $1 OR subject = $1 ORDER BY id", user)
        return (_to_json(row) async for row in rows)

    async def erase_user(self, user: Did) -> Sequence[str]:
        """Erase the entries that concern this user alone, and return a description of what is kept.

        Entries about what one person did to another, or to the hold, are kept: otherwise erasing an account would
        hide what an admin did. Billing entries are kept too.
        """
        personal = f"subject = $1 AND (actor IS NULL OR actor = $1) AND NOT {_BILLING}"
        kept, until = [], f"until they are {format_duration(self.retention)} old."
        async with self.db.write() as tx:
            if entries := await tx.value(f"SELECT COUNT(*) FROM audit_log WHERE {personal}", user):
                await audit(tx, self.clock.now(), None, "audit.erased", None, entries=entries)
                await tx.run(f"DELETE FROM audit_log WHERE {personal}", user)
            if await tx.one(
                """SELECT 1 FROM audit_log WHERE (actor = $1 OR subject = $1)
                   AND actor <> COALESCE(subject, '') LIMIT 1""",
                user,
            ):
                kept.append(
                    "Audit entries of what admins did to your account, and of what you did as an admin, "
                    + until
                )
            if await tx.one(f"SELECT 1 FROM audit_log WHERE subject = $1 AND {_BILLING} LIMIT 1", user):
                kept.append(f"Audit entries of your payments, purchases, refunds and disputes, {until}")
        return kept


def _to_json(row: Row) -> dict[str, Any]:
    """As `io.atcr.hold.listAuditLog#entry`."""
    entry_id, at, actor, action, subject, detail = row
    fields = {
        "id": str(entry_id),
        "at": format_instant(at),
        "actor": actor,
        "action": action,
        "subject": subject,
        "detail": orjson.loads(detail),
    }
    return without_none(**fields)
