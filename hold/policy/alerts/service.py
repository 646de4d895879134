"""Raising alerts. This only writes rows, in the transaction of the change that they are about."""

from typing import Protocol

from hold.backends.db.base import Tx
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.quantities import Duration
from hold.policy.alerts.counters import count
from hold.policy.alerts.model import OPERATOR, Alert, operator_destinations
from hold.policy.alerts.queue import enqueue
from hold.settings.alerts import AlertSettings

__all__ = ["Alert", "Alerts"]


class GcRun(Protocol):
    id: int
    status: str
    reason: str | None
    trigger: str
    dry_run: bool


class Alerts:
    def __init__(self, settings: AlertSettings, clock: Clock) -> None:
        self._clock = clock
        self._operator_channels = tuple(operator_destinations(settings))

    async def to_user(self, tx: Tx, user: Did, alert: Alert) -> str | None:
        """Returns the alert's id, or None if the user has no confirmed contact."""
        channels = await tx.column(
            "SELECT channel FROM alert_contacts WHERE user_did = $1 AND confirmed = 1", user
        )
        return await enqueue(tx, self._clock.now(), user, channels, alert)

    async def to_operator(self, tx: Tx, alert: Alert) -> str | None:
        """Returns the alert's id, or None if the settings name no destination."""
        return await enqueue(tx, self._clock.now(), OPERATOR, self._operator_channels, alert)

    async def once(self, tx: Tx, key: str, window: Duration) -> bool:
        """True at most once per window for a key."""
        return await count(tx, self._clock.now(), f"once:{key}", 1, window) == 0

    async def gc_ended(self, tx: Tx, run: GcRun) -> None:
        """Alert the operator if GC failed or halted. A dry run needs no alert, as its caller reads the report."""
        if run.status in ("failed", "halted") and not run.dry_run:
            data = {"run": str(run.id), "trigger": run.trigger, "reason": run.reason}
            summary = f"Garbage collection {run.status}: {run.reason}"
            await self.to_operator(tx, Alert(f"gc.{run.status}", summary, data))
