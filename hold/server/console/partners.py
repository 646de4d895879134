"""Partners, and the report of what each brought."""

from typing import Any

from aiohttp import web

from hold.accounts.signin.known_handles import KnownHandles
from hold.base.clock import DAY, Clock, format_day
from hold.policy.metering.export import report_csv
from hold.policy.metering.partners import Partners
from hold.policy.metering.period import Period, parse_period
from hold.policy.metering.reports import MeteringReports
from hold.server.console.forms import parse_date
from hold.server.console.pages import Pages, captain
from hold.server.console.visit import PAGE_SIZE, Visit, download

pages = Pages()


@pages("/admin/partners", captain)
async def partner_list(visit: Visit, partners: Partners) -> web.Response:
    rows = await partners.page(after=visit.cursor, limit=PAGE_SIZE + 1, search=visit.search)
    return visit.show("admin/partners.html", listing=visit.listing_after(rows, lambda last: last.id))


@partner_list.action("put", InvalidPartner="id")
async def put_partner(visit: Visit, partners: Partners) -> web.Response:
    partner, name = visit.form.required("id"), visit.form.text("name") or None
    visit.form.check("putPartner", id=partner, name=name)
    await partners.put(visit.actor, partner, name)
    return visit.done(f"Saved the partner {partner}.")


@pages("/admin/partners/report", captain)
async def report(
    visit: Visit, reports: MeteringReports, known_handles: KnownHandles, clock: Clock
) -> web.Response:
    query, period = visit.query, None
    _default_to_this_month(visit, clock)
    if None not in [query.parsed(name, parse_date) for name in ("start", "end")]:
        with query.about("end"):
            period = _period(visit)
    found = await reports.attribution(query.raw("id"), period) if period else None
    search = (await known_handles.recall(visit.search)).lower()
    rows = [
        row
        for row in sorted(found["repositories"] if found else (), key=_key)
        if _key(row) > visit.cursor and search in _key(row).lower()
    ]
    listing = visit.listing_after(rows, _key)
    await visit.load_handles(row["userDid"] for row in listing.rows)
    return visit.show("admin/report.html", report=found, listing=listing)


@pages("/admin/partners/report.csv", captain)
async def report_as_csv(visit: Visit, reports: MeteringReports, clock: Clock) -> web.Response:
    _default_to_this_month(visit, clock)
    found = await reports.attribution(visit.query.raw("id"), _period(visit))
    return download(
        f"attribution-{found['start']}-{found['end']}.csv", "text/csv", report_csv(found).encode()
    )


def _default_to_this_month(visit: Visit, clock: Clock) -> None:
    today = clock.now() // DAY
    for name, default in (("start", format_day(today)[:8] + "01"), ("end", format_day(today + 1))):
        visit.query.values[name] = visit.query.text(name) or default


def _period(visit: Visit) -> Period:
    return parse_period(visit.query.text("start"), visit.query.text("end"))


def _key(row: dict[str, Any]) -> str:
    return f"{row['userDid']} {row['repository']}"
