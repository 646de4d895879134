"""The audit log: who did what, written in the transaction that did it."""

from typing import Any

import orjson

from hold.db.base import Tx


async def audit(tx: Tx, at: int, actor: str | None, action: str, subject: str | None, **detail: Any) -> None:
    """`actor` is None when the hold itself acts. `subject` is the DID that the entry is about."""
    await tx.run(
        """INSERT INTO audit_log (id, at, actor, action, subject, detail)
           VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM audit_log), $1, $2, $3, $4, $5)""",
        at,
        actor,
        action,
        subject,
        orjson.dumps({name: value for name, value in detail.items() if value is not None}).decode(),
    )
