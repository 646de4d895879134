"""Warning the operator before the disk that has the blobs is full."""

from dataclasses import dataclass
from typing import Any

import structlog

from hold.backends.blob_stores.store import BlobStore, Space
from hold.backends.db.base import Database
from hold.base.clock import DAY, HOUR
from hold.base.errors import Unavailable
from hold.base.units import format_size
from hold.policy.alerts.service import Alert, Alerts
from hold.records.blob_lifetime.breakdown import stored_bytes

log = structlog.get_logger()

_KIND = "storage.low_space"
_CRITICAL_SHARE = 4


@dataclass(frozen=True)
class DiskSpace:
    db: Database
    store: BlobStore
    alerts: Alerts
    low_percent: int

    async def measure(self) -> Space | None:
        """None on S3, or if the disk does not answer."""
        try:
            return await self.store.space()
        except Unavailable:
            return None

    async def describe(self) -> dict[str, Any] | None:
        """As `io.atcr.hold.getOverview#disk`."""
        if (space := await self.measure()) is None:
            return None
        return {"freeBytes": space.free, "totalBytes": space.total, "low": self.is_low(space)}

    def is_low(self, space: Space) -> bool:
        return space.free * 100 < space.total * self.low_percent

    async def watch(self) -> None:
        """Alerts once a day while space is low, and once an hour below a quarter of that."""
        space = await self.measure()
        if space is None or not self.is_low(space):
            return
        is_critical = self.is_low(Space(space.free * _CRITICAL_SHARE, space.total))
        async with self.db.write() as tx:
            if not await self.alerts.once(tx, f"{_KIND} {is_critical}", HOUR if is_critical else DAY):
                return
        async with self.db.snapshot() as sql:
            stored = await stored_bytes(sql)
        log.warning("the disk that has the blobs is nearly full", free=space.free, total=space.total)
        free, total = format_size(space.free), format_size(space.total)
        summary = f"The disk that has the blobs is nearly full: {free} of {total} is free"
        data = {
            "freeBytes": space.free,
            "totalBytes": space.total,
            "trashBytes": stored.trash,
            "waitingBytes": stored.waiting,
        }
        async with self.db.write() as tx:
            await self.alerts.to_operator(tx, Alert(_KIND, summary, data))
