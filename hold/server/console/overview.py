"""The whole hold in figures, its audit log, and its relays."""

from aiohttp import web

from hold.base.clock import DAY
from hold.policy.quota.history import HOLD_PHYSICAL, HOLD_USED
from hold.records.audit import AuditFilter
from hold.server.console.forms import parse_date
from hold.server.console.pages import Pages, admin, captain
from hold.server.console.usage_figures import history_of
from hold.server.console.visit import PAGE_SIZE, Visit

pages = Pages()

_TOP_USERS = 10


@pages("/admin", admin)
async def overview(visit: Visit) -> web.Response:
    figures = await visit.hold.overview.figures(_TOP_USERS)
    await visit.look_up(user.did for user in figures.top_users)
    return visit.show(
        "admin/overview.html",
        figures=figures,
        used=await history_of(visit, HOLD_USED, today=figures.used),
        physical=await history_of(visit, HOLD_PHYSICAL, today=figures.physical),
        failed=(await visit.hold.outbox.depth())["failed"],
    )


@pages("/admin/audit", admin)
async def audit_log(visit: Visit) -> web.Response:
    hold, query = visit.hold, visit.query
    last_day = query.parsed("until", parse_date)
    wanted = AuditFilter(
        actor=await hold.known_handles.recall(query.text("actor")) or None,
        subject=await hold.known_handles.recall(query.text("subject")) or None,
        action=query.text("action") or None,
        since=query.parsed("since", parse_date),
        until=None if last_day is None else last_day + DAY,
    )
    page = await hold.audit_log.page(visit.actor, wanted, cursor=visit.cursor, limit=PAGE_SIZE)
    await visit.look_up(entry.get(role) for entry in page.items for role in ("actor", "subject"))
    return visit.show("admin/audit.html", listing=visit.listing(page.items, page.cursor))


@pages("/admin/relays", admin)
async def relays(visit: Visit) -> web.Response:
    return visit.show("admin/relays.html", answers={})


@relays.action("crawl", captain)
async def request_crawl(visit: Visit) -> web.Response:
    return visit.show("admin/relays.html", answers=await visit.hold.relays.request_crawl())
