"""Partners, and the report of what each brought."""

from typing import Any

from aiohttp import web

from hold.base.clock import DAY
from hold.policy.metering.export import report_csv
from hold.policy.metering.period import Period, format_day, parse_period
from hold.server.console.forms import parse_date
from hold.server.console.pages import Pages, captain
from hold.server.console.visit import PAGE_SIZE, Visit, download

pages = Pages()


@pages("/admin/partners", captain)
async def partners(visit: Visit) -> web.Response:
    rows = await visit.hold.partners.page(after=visit.cursor, limit=PAGE_SIZE + 1, search=visit.search)
    return visit.show("admin/partners.html", listing=visit.listing_after(rows, lambda last: last.id))


@partners.action("put", InvalidPartner="id")
async def put_partner(visit: Visit) -> web.Response:
    partner, name = visit.form.required("id"), visit.form.text("name") or None
    visit.form.check("putPartner", id=partner, name=name)
    await visit.hold.partners.put(visit.actor, partner, name)
    return visit.done(f"Saved the partner {partner}.")


@pages("/admin/partners/report", captain)
async def report(visit: Visit) -> web.Response:
    query, period = visit.query, None
    _default_to_this_month(visit)
    if None not in [query.parsed(name, parse_date) for name in ("start", "end")]:
        with query.about("end"):
            period = _period(visit)
    found = await visit.hold.reports.attribution(query.raw("id"), period) if period else None
    search = (await visit.hold.known_handles.recall(visit.search)).lower()
    rows = [
        row
        for row in sorted(found["repositories"] if found else (), key=_key)
        if _key(row) > visit.cursor and search in _key(row).lower()
    ]
    listing = visit.listing_after(rows, _key)
    await visit.look_up(row["userDid"] for row in listing.rows)
    return visit.show("admin/report.html", report=found, listing=listing)


@pages("/admin/partners/report.csv", captain)
async def report_as_csv(visit: Visit) -> web.Response:
    _default_to_this_month(visit)
    found = await visit.hold.reports.attribution(visit.query.raw("id"), _period(visit))
    return download(
        f"attribution-{found['start']}-{found['end']}.csv", "text/csv", report_csv(found).encode()
    )


def _default_to_this_month(visit: Visit) -> None:
    today = visit.hold.clock.now() // DAY
    for name, default in (("start", format_day(today)[:8] + "01"), ("end", format_day(today + 1))):
        visit.query.values[name] = visit.query.text(name) or default


def _period(visit: Visit) -> Period:
    return parse_period(visit.query.text("start"), visit.query.text("end"))


def _key(row: dict[str, Any]) -> str:
    return f"{row['userDid']} {row['repository']}"
