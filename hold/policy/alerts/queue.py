"""The queue of deliveries. A delivery is one alert on its way to one recipient by one channel.

A sender first leases a delivery, which reserves it for a while. After the attempt it settles the delivery, which
records the outcome. After a crash in between, the lease runs out and the alert is sent again under the same id.
Each recipient has at most one lease per channel, over all replicas.
"""

import secrets
from collections.abc import Collection
from dataclasses import dataclass

import orjson

from hold.backends.db.base import Sql, Tx
from hold.base.clock import DAY, HOUR, MINUTE, SECOND
from hold.base.quantities import Instant
from hold.base.text import printable
from hold.policy.alerts.model import OPERATOR, SEND_TIMEOUT, Alert, Message, Undelivered

QUEUED = "alerts"
"""The channel on which new work is announced."""
LEASE = 3 * SEND_TIMEOUT
BACK_OFF = (5 * SECOND, MINUTE, 5 * MINUTE, 30 * MINUTE, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR, DAY)

_MAX_ERROR_LENGTH = 300


@dataclass(frozen=True)
class Pool:
    """Deliveries that share `size` connections on each replica."""

    channel: str
    for_operator: bool
    size: int


@dataclass(frozen=True)
class Delivery:
    seq: int
    channel: str
    recipient: str
    attempt: int
    leased_until: Instant
    message: Message


async def enqueue(
    tx: Tx, now: Instant, recipient: str, channels: Collection[str], alert: Alert
) -> str | None:
    """Returns the alert's id, or None if it has nowhere to go."""
    if not channels:
        return None
    alert_id = f"msg_{secrets.token_hex(16)}"
    content = orjson.dumps({"summary": alert.summary, "data": dict(alert.data)}).decode()
    await tx.run_many(
        """INSERT INTO alert_deliveries
               (seq, id, channel, recipient, kind, content, created_at, status, due_at, leased, attempts)
           VALUES ((SELECT COALESCE(MAX(seq), 0) + 1 FROM alert_deliveries),
               $1, $2, $3, $4, $5, $6, 'pending', $6, 0, 0)""",
        [(alert_id, channel, recipient, alert.kind, content, now) for channel in channels],
    )
    tx.announce(QUEUED)
    return alert_id


async def next_due(sql: Sql, now: Instant, pool: Pool) -> int | None:
    seq: int | None = await sql.value(
        f"""SELECT seq FROM alert_deliveries d
            WHERE status = 'pending' AND channel = $1 AND due_at <= $2
            AND recipient {"=" if pool.for_operator else "<>"} $3
            AND NOT EXISTS (SELECT 1 FROM alert_deliveries busy WHERE busy.leased = 1
                AND busy.recipient = d.recipient AND busy.channel = d.channel AND busy.due_at > $2)
            ORDER BY due_at, seq LIMIT 1""",
        pool.channel,
        now,
        OPERATOR,
    )
    return seq


async def lease(tx: Tx, now: Instant, seq: int) -> Delivery:
    [(alert_id, channel, recipient, kind, content, created_at, attempt)] = await tx.all(
        """UPDATE alert_deliveries SET leased = 1, due_at = $2, attempts = attempts + 1 WHERE seq = $1
           RETURNING id, channel, recipient, kind, content, created_at, attempts""",
        seq,
        now + LEASE,
    )
    message = Message(alert_id, created_at, Alert(kind, **orjson.loads(content)), recipient == OPERATOR)
    return Delivery(seq, channel, recipient, attempt, now + LEASE, message)


async def settle(tx: Tx, now: Instant, delivery: Delivery, failure: Undelivered | None) -> str:
    """Record an attempt's outcome, and return the status. Nothing is stored if another sender has taken the lease."""
    if failure is None:
        status, due_at = "delivered", now
    elif failure.temporary and delivery.attempt <= len(BACK_OFF):
        status, due_at = "pending", now + max(BACK_OFF[delivery.attempt - 1], min(failure.retry_after, DAY))
    else:
        status, due_at = "failed", now
    await tx.run(
        """UPDATE alert_deliveries SET status = $1, due_at = $2, error = $3, leased = 0
           WHERE seq = $4 AND id = $5 AND leased = 1 AND due_at = $6""",
        status,
        due_at,
        failure and printable(str(failure))[:_MAX_ERROR_LENGTH],
        delivery.seq,
        delivery.message.id,
        delivery.leased_until,
    )
    return status


async def end_leases(tx: Tx, now: Instant) -> None:
    """Make every leased delivery due at once. This is safe only when no process can be sending."""
    await tx.run("UPDATE alert_deliveries SET leased = 0, due_at = $1 WHERE leased = 1", now)
