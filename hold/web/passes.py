"""Pull passes."""

from aiohttp import web

from hold.clock import format_instant
from hold.web.forms import expiry_parser, parse_count
from hold.web.pages import Pages, captain
from hold.web.visit import PAGE_SIZE, Visit

pages = Pages()


@pages("/admin/passes", captain)
async def passes(visit: Visit) -> web.Response:
    rows = await visit.hold.passes.page(after=visit.cursor, limit=PAGE_SIZE + 1, search=visit.search)
    return visit.show("admin/passes.html", listing=visit.listing_after(rows, lambda last: last.id))


@passes.action("issue", InvalidExpiry="expires")
async def issue(visit: Visit) -> web.Response:
    form = visit.form
    label, *_ = map(form.required, ("label", "allowance", "expires"))
    allowance = form.parsed("allowance", parse_count) or 0
    expires_at = form.parsed("expires", expiry_parser(visit.hold.clock.now())) or 0
    form.check("issuePullPass", label=label, allowance=allowance, expiresAt=format_instant(expires_at))
    _, token = await visit.hold.passes.issue(visit.actor, label, allowance, expires_at)
    return visit.done("Issued the pass. Copy its token now, because it is not shown again:", secret=token)


@passes.action("revoke")
async def revoke(visit: Visit) -> web.Response:
    pass_id = visit.form.text("id")
    visit.confirm(
        f"Revoke pass {pass_id}?", "Pulls with it are refused at once, and for good.", "Revoke pass"
    )
    revoked = await visit.hold.passes.revoke(visit.actor, pass_id)
    return visit.done(f"Revoked the pass {revoked.label}.")
