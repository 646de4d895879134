"""Reporting that pulls are being served uncounted: to the log each minute, and to the operator each hour."""

import structlog

from hold.backends.batches import Batches, Note
from hold.backends.db.base import Tx
from hold.base.clock import HOUR, MINUTE, Clock
from hold.base.quantities import Instant
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.pulls.counters import CountersDown

log = structlog.get_logger()

_KIND = "pulls.uncounted"


class CounterOutageReporter:
    def __init__(self, batches: Batches, clock: Clock, alerts: Alerts) -> None:
        self._batches = batches
        self._clock = clock
        self._alerts = alerts
        self._reported_at: Instant | None = None

    def report(self, fault: CountersDown) -> None:
        now = self._clock.now()
        if self._reported_at is not None and 0 <= now - self._reported_at < MINUTE:
            return
        self._reported_at = now
        log.error("pulls are served without a limit", cause=fault.message)
        self._batches.note(self._alert, fault.message, urgent=True)

    async def _alert(self, tx: Tx, cause: str, _: Note) -> None:
        if await self._alerts.once(tx, _KIND, HOUR):
            summary = f"Pulls are served without a limit: {cause}"
            await self._alerts.to_operator(tx, Alert(_KIND, summary, {"cause": cause}))
