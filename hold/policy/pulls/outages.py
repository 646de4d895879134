"""Reporting that pulls are being served uncounted: to the log each minute, and to the operator each hour."""

import structlog

from hold.backends.db.base import Database
from hold.base.clock import HOUR, MINUTE, Clock
from hold.base.quantities import Instant
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.pulls.counters import CountersDown

log = structlog.get_logger()

_KIND = "pulls.uncounted"


class CounterOutageReporter:
    def __init__(self, db: Database, clock: Clock, alerts: Alerts) -> None:
        self._db = db
        self._clock = clock
        self._alerts = alerts
        self._reported_at: Instant | None = None

    async def report(self, fault: CountersDown) -> None:
        now = self._clock.now()
        if self._reported_at is not None and 0 <= now - self._reported_at < MINUTE:
            return
        self._reported_at = now
        log.error("pulls are served without a limit", cause=fault.message)
        async with self._db.write() as tx:
            if await self._alerts.once(tx, _KIND, HOUR):
                summary = f"Pulls are served without a limit: {fault.message}"
                await self._alerts.to_operator(tx, Alert(_KIND, summary, {"cause": fault.message}))
