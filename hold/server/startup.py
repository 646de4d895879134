"""Starting a hold: opening its database, bringing the stored state up to date, and running its background work."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import asynccontextmanager
from functools import partial

import structlog

from hold.app import Hold, Worker, wire_hold
from hold.backends.blob_stores.disk import DiskStore
from hold.backends.db.connect import open_database
from hold.base.clock import Clock
from hold.base.errors import Unavailable
from hold.images.gc.collector import NOT_ADOPTED
from hold.records.blob_lifetime.storage_marker import StorageMarker
from hold.records.crew.captain import install_captain
from hold.settings import Settings

log = structlog.get_logger()


@asynccontextmanager
async def open_hold(settings: Settings, clock: Clock) -> AsyncIterator[Hold]:
    """Open the database and wire the services. Call `prepare` on the hold before using it."""
    async with (
        open_database(settings) as db,
        wire_hold(settings, db, clock) as hold,
        hold.replicas.counted_as_running(),
    ):
        yield hold


async def prepare(hold: Hold) -> list[Worker]:
    """Bring the stored state in line with the settings, and tidy up after a crash.

    Returns the work that is left for the background, so that it does not hold up the start.
    """
    later: list[Worker] = []
    async with hold.repo.start(hold.identity.handle) as change:
        await hold.replicas.join(change.tx)
        await install_captain(change, hold.access.captain, hold.settings)
    await hold.scheduler.register()
    await hold.policy_file.start()
    if await hold.replicas.audit_policy():
        later.append(hold.usage_tracker.review_everyone)
    await hold.collector.close_abandoned_reports()
    if isinstance(hold.store, DiskStore):
        if not hold.db.shared:
            await hold.deleter.lapse_own_deletes()
        await _check_marker(hold.marker)
    else:
        later.append(partial(_check_marker, hold.marker))  # S3 may be down.
    return later


@asynccontextmanager
async def working(hold: Hold, left_from_start: Sequence[Worker]) -> AsyncIterator[None]:
    """Run the workers and the scheduled jobs until the block ends."""
    work = [worker() for worker in (*hold.workers(), *left_from_start)]
    work += map(hold.scheduler.keep_running, hold.scheduler.jobs.values())
    tasks = [asyncio.create_task(_log_if_it_fails(each)) for each in work]
    await asyncio.sleep(0)
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _check_marker(marker: StorageMarker) -> None:
    try:
        if not await marker.is_ours():
            log.warning(f"GC will delete nothing: {NOT_ADOPTED}")
    except Unavailable as error:
        log.warning("storage cannot be reached", cause=error.message)


async def _log_if_it_fails(work: Awaitable[None]) -> None:
    try:
        await work
    except Exception:
        log.exception("a background worker stopped")
