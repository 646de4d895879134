"""The queue as people see it: listing, testing, retrying and pruning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import orjson

from hold.backends.db.base import Database, Row, Sql
from hold.backends.db.newest_first import Page, newest_first
from hold.base.clock import DAY, HOUR, Clock, format_instant
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.policy.alerts.contacts import require_crew
from hold.policy.alerts.counters import Allowance, prune_counters
from hold.policy.alerts.model import CONFIRMATION
from hold.policy.alerts.queue import QUEUED
from hold.policy.alerts.service import Alert, Alerts
from hold.records.audit import audit
from hold.records.crew.access import Actor

KEPT_FOR = 30 * DAY
TESTS_PER_USER = Allowance("test alerts", 10, HOUR)

_SELECT = """SELECT seq, id, channel, recipient, kind, content, created_at, status, due_at, attempts, error
             FROM alert_deliveries"""
_PRUNE_BATCH = 1000


@dataclass(frozen=True)
class Outbox:
    db: Database
    clock: Clock
    alerts: Alerts

    async def page(
        self,
        actor: Actor,
        *,
        own: bool = False,
        status: str | None = None,
        recipient: str | None = None,
        cursor: str = "",
        limit: int = 100,
    ) -> Page:
        """Users see their own deliveries. Admins see everyone's, unless `own` is set."""
        conditions = [
            ("recipient = $", None if actor.is_admin and not own else actor.did),
            ("recipient = $", recipient),
            ("status = $", status),
        ]
        return await newest_first(self.db, _SELECT, "seq", conditions, _to_json, cursor=cursor, limit=limit)

    async def depth(self) -> dict[str, int]:
        """How many deliveries are `pending`, and how many have `failed`."""
        rows = await self.db.scan(
            "SELECT status, COUNT(*) FROM alert_deliveries WHERE status IN ('pending', 'failed') GROUP BY status"
        )
        return {"pending": 0, "failed": 0} | {row[0]: row[1] for row in rows}

    async def send_test(self, actor: Actor, *, to_operator: bool = False) -> str:
        """Returns the alert's id."""
        alert = Alert("test", "This is a test alert.", {"requestedBy": actor.did})
        async with self.db.write() as tx:
            if to_operator:
                actor.require_admin()
                alert_id = await self.alerts.to_operator(tx, alert)
                lack = "neither alerts.webhook_url nor alerts.email is set"
            else:
                require_crew(actor)
                alert_id = await self.alerts.to_user(tx, actor.did, alert)
                lack = "you have no confirmed webhook or e-mail address"
            if alert_id is None:
                raise BadRequest("NoDestination", lack)
            await TESTS_PER_USER.spend(tx, self.clock.now(), actor.did)
        return alert_id

    async def retry(self, actor: Actor, alert_id: str | None = None) -> int:
        """Queue the failed deliveries of one alert again, or of all alerts. Confirmation codes are never retried."""
        actor.require_admin()
        if alert_id is not None and not alert_id.isprintable():
            raise BadRequest("InvalidRequest", "an alert's id has no control characters")
        async with self.db.write() as tx:
            now = self.clock.now()
            retried = await tx.run(
                """UPDATE alert_deliveries SET status = 'pending', attempts = 0, due_at = $1
                   WHERE status = 'failed' AND kind <> $2 AND id = COALESCE($3, id)""",
                now,
                CONFIRMATION,
                alert_id,
            )
            if retried:
                tx.announce(QUEUED)
                await audit(tx, now, actor.did, "alerts.retried", None, id=alert_id, deliveries=retried)
        return retried

    async def prune(self) -> None:
        now, deleted = self.clock.now(), _PRUNE_BATCH
        while deleted == _PRUNE_BATCH:
            async with self.db.write() as tx:
                deleted = await tx.run(
                    """DELETE FROM alert_deliveries WHERE seq IN (SELECT seq FROM alert_deliveries
                       WHERE status IN ('delivered', 'failed') AND due_at <= $1 LIMIT $2)""",
                    now - KEPT_FOR,
                    _PRUNE_BATCH,
                )
        async with self.db.write() as tx:
            await prune_counters(tx, now)

    async def export_user(self, sql: Sql, user: Did) -> Any:
        return (
            _to_json(row) async for row in sql.stream(f"{_SELECT} WHERE recipient = $1 ORDER BY seq", user)
        )

    async def erase_user(self, user: Did) -> Sequence[str]:
        async with self.db.write() as tx:
            await tx.run("DELETE FROM alert_deliveries WHERE recipient = $1", user)
        # The content is JSON, so searching for the DID with its quotes finds only values that are exactly this DID.
        mentions = await self.db.scan(
            "SELECT 1 FROM alert_deliveries WHERE REPLACE(content, $1, '') <> content LIMIT 1", f'"{user}"'
        )
        kept = f"Alerts to others that name you, for {KEPT_FOR // DAY} days after they were sent."
        return [kept] if mentions else []


def _to_json(row: Row) -> dict[str, Any]:
    """As `io.atcr.hold.listAlerts#delivery`."""
    _, alert_id, channel, recipient, kind, content, created_at, status, due_at, attempts, error = row
    return {
        "id": alert_id,
        "channel": channel,
        "recipient": recipient,
        "kind": kind,
        **orjson.loads(content),
        "createdAt": format_instant(created_at),
        "status": status,
        "nextAttemptAt" if status == "pending" else "endedAt": format_instant(due_at),
        "attempts": attempts,
        **({"error": error} if error else {}),
    }
