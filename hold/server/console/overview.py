"""The whole hold in figures, its audit log, and its relays."""

from aiohttp import web

from hold.accounts.signin.known_handles import KnownHandles
from hold.backends.db.base import Database
from hold.base.byte_sums import terms_of
from hold.base.clock import DAY, Clock
from hold.policy.alerts.outbox import Outbox
from hold.policy.disk_space import DiskSpace
from hold.policy.quota.history import HOLD_PHYSICAL, HOLD_USED
from hold.policy.quota.overview import Overview
from hold.records.audit import AuditFilter, AuditLog
from hold.records.relays.service import Relays
from hold.server.console.forms import parse_date
from hold.server.console.pages import Pages, admin, captain
from hold.server.console.usage_figures import history_of
from hold.server.console.visit import PAGE_SIZE, Visit

pages = Pages()

_TOP_USERS = 10


@pages("/admin", admin)
async def overview_page(
    visit: Visit, overview: Overview, outbox: Outbox, disk_space: DiskSpace, db: Database, clock: Clock
) -> web.Response:
    figures = await overview.figures(_TOP_USERS)
    await visit.load_handles(user.did for user in figures.top_users)
    return visit.show(
        "admin/overview.html",
        figures=figures,
        terms=terms_of(figures.to_json()),
        disk=await disk_space.describe(),
        used=await history_of(visit, db, clock, HOLD_USED, today=figures.used),
        physical=await history_of(visit, db, clock, HOLD_PHYSICAL, today=figures.physical),
        failed=(await outbox.depth())["failed"],
    )


@pages("/admin/audit", admin)
async def audit_page(visit: Visit, known_handles: KnownHandles, audit_log: AuditLog) -> web.Response:
    query = visit.query
    last_day = query.parsed("until", parse_date)
    wanted = AuditFilter(
        actor=await known_handles.recall(query.text("actor")) or None,
        subject=await known_handles.recall(query.text("subject")) or None,
        action=query.text("action") or None,
        since=query.parsed("since", parse_date),
        until=None if last_day is None else last_day + DAY,
    )
    page = await audit_log.page(visit.actor, wanted, cursor=visit.cursor, limit=PAGE_SIZE)
    await visit.load_handles(entry.get(role) for entry in page.items for role in ("actor", "subject"))
    return visit.show("admin/audit.html", listing=visit.listing(page.items, page.cursor))


@pages("/admin/relays", admin)
async def relay_list(visit: Visit, relays: Relays) -> web.Response:
    return visit.show("admin/relays.html", urls=relays.urls, answers={})


@relay_list.action("crawl", captain)
async def request_crawl(visit: Visit, relays: Relays) -> web.Response:
    return visit.show("admin/relays.html", urls=relays.urls, answers=await relays.request_crawl())
