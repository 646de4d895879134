"""Keeping this database's claim on its store fresh, and telling the operator when it is lost or contested."""

import asyncio
from contextlib import suppress

import structlog

from hold.backends.db.base import Database
from hold.backends.scheduler import logging_faults, sleep_or_wake
from hold.base.clock import DAY, MINUTE, Clock
from hold.policy.alerts.service import Alert, Alerts
from hold.records.ownership.service import ADOPTED, StorageOwnership
from hold.records.ownership.status import Ownership, Standing

log = structlog.get_logger()

_SECONDS_AT_A_STOP = 2


class OwnershipWatch:
    def __init__(self, db: Database, clock: Clock, ownership: StorageOwnership, alerts: Alerts) -> None:
        self._db = db
        self._clock = clock
        self._ownership = ownership
        self._alerts = alerts
        self._reported: Standing | None = None

    async def run(self) -> None:
        adopted = self._db.listen(ADOPTED)
        if self._reported is None:
            await self.check()
        while True:
            await sleep_or_wake(self._clock, self._clock.now() + MINUTE, adopted)
            adopted.clear()
            await self.check()

    async def check(self) -> None:
        with logging_faults("checking who owns the storage"):
            try:
                await self._ownership.renew()
            finally:  # A copy is known for one even if it cannot write to storage.
                if found := self._ownership.last_seen:
                    await self._report(found)

    async def stop(self) -> None:
        with logging_faults("renewing the claim on the storage"), suppress(TimeoutError):
            async with asyncio.timeout(_SECONDS_AT_A_STOP):
                await self._ownership.renew_if_changed()

    async def _report(self, found: Ownership) -> None:
        earlier, self._reported = self._reported, found.standing
        if found.standing is earlier or found.may_delete:
            return
        log.warning(f"GC will delete nothing: {found.problem}")
        # A copy alerts nobody when it starts. Its operator has just started it, and sees the log.
        if found.standing is Standing.CONTESTED or earlier is Standing.OWNER:
            async with self._db.write() as tx:
                if await self._alerts.once(tx, "storage.contested", DAY):
                    summary = f"Garbage collection has stopped: {found.problem}"
                    alert = Alert("storage.contested", summary, {"standing": found.standing.value})
                    await self._alerts.to_operator(tx, alert)
