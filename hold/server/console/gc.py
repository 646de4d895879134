"""Garbage collection. A run outlives the request that starts it, and its page follows the stored report."""

import asyncio
from typing import Any

import structlog
from aiohttp import web

from hold.backends.db.base import Database
from hold.backends.scheduler import Scheduler
from hold.base.errors import HoldError, NotFound
from hold.base.units import parse_duration
from hold.images.gc.collector import GarbageCollector
from hold.images.gc.old_versions import OLD_VERSION, WHY_IT_STAYS
from hold.images.gc.report import latest_reports
from hold.records.blob_lifetime.keep_rule import REASONS
from hold.records.ownership.service import StorageOwnership
from hold.server.console.pages import Pages, admin, captain
from hold.server.console.rendering import link
from hold.server.console.visit import PAGE_SIZE, Visit
from hold.server.console.wording import duration
from hold.settings.model import GcSettings

log = structlog.get_logger()
pages = Pages()

RUNS = web.AppKey("console_gc_runs", set[asyncio.Task[Any]])

_POLL_SECONDS = 0.2


@pages("/admin/gc", admin)
async def collection(
    visit: Visit, scheduler: Scheduler, db: Database, gc_settings: GcSettings
) -> web.Response:
    runs = await _reports(db, gc_settings)
    ids = [report["id"] for report in runs]
    start = ids.index(visit.cursor) + 1 if visit.cursor in ids else 0
    return visit.show(
        "admin/gc.html",
        listing=visit.listing_after(runs[start : start + PAGE_SIZE + 1], lambda last: last["id"]),
        due_at=await scheduler.due_at("gc"),
    )


@pages("/admin/gc/run", admin)
async def run(visit: Visit, db: Database, gc_settings: GcSettings) -> web.Response:
    report = next(
        (each for each in await _reports(db, gc_settings) if each["id"] == visit.query.raw("id")), None
    )
    if report is None:
        raise NotFound("NotFound", "there is no such report; only the latest are kept")
    return visit.show("admin/gc_run.html", report=report, reasons=REASONS | {OLD_VERSION: WHY_IT_STAYS})


@run.action("collect", captain)
@collection.action("collect", captain)
async def collect(
    visit: Visit, gc_settings: GcSettings, collector: GarbageCollector, db: Database
) -> web.Response:
    form = visit.form
    grace, dry_run = form.parsed("grace", parse_duration), form.text("mode") != "run"
    form.check()
    if not dry_run:
        waited = duration(gc_settings.grace if grace is None else grace)
        visit.confirm(
            "Collect garbage now?",
            f"Blobs that nothing has needed for {waited} are deleted from storage. This cannot be undone.",
            "Delete unused blobs",
        )
    before = await _latest_id(db)
    task = asyncio.create_task(collector.run(visit.actor.did, dry_run=dry_run, grace=grace))
    running = visit.request.app[RUNS]
    running.add(task)
    task.add_done_callback(running.discard)
    task.add_done_callback(_log_fault)
    while True:
        await asyncio.wait([task], timeout=_POLL_SECONDS)
        latest = str(task.result().id) if task.done() else await _latest_id(db)
        if latest != before:
            return visit.done(to=link(run.path, id=latest))


@collection.action("adopt", captain)
async def adopt(visit: Visit, ownership: StorageOwnership) -> web.Response:
    visit.confirm(
        "Adopt the storage?",
        "Garbage collection will delete the blobs in it that this hold has no record of. Go on only if this hold has "
        "all its records, and no other hold uses the storage.",
        "Adopt",
    )
    await ownership.adopt(visit.actor.did)
    return visit.done("This database owns the storage.")


async def stop_runs(application: web.Application) -> None:
    """Cancel the GC runs that the console started. As with a scheduled run, stopping halfway is safe."""
    for task in application[RUNS]:
        task.cancel()
    await asyncio.gather(*application[RUNS], return_exceptions=True)


async def _reports(db: Database, gc_settings: GcSettings) -> list[dict[str, Any]]:
    return await latest_reports(db, gc_settings.keep_reports)


async def _latest_id(db: Database) -> str | None:
    return next((report["id"] for report in await latest_reports(db, 1)), None)


def _log_fault(task: asyncio.Task[Any]) -> None:
    if not task.cancelled() and (fault := task.exception()):
        log.warning(
            "a collection did not run", cause=fault.message if isinstance(fault, HoldError) else repr(fault)
        )
