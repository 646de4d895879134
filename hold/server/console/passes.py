"""Pull passes."""

from aiohttp import web

from hold.base.clock import format_instant
from hold.base.quantities import EPOCH
from hold.policy.pulls.passes import require_pass
from hold.server.console.forms import expiry_parser, parse_count
from hold.server.console.pages import Pages, captain
from hold.server.console.visit import PAGE_SIZE, Visit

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
    expires_at = form.parsed("expires", expiry_parser(visit.hold.clock.now())) or EPOCH
    form.check("issuePullPass", label=label, allowance=allowance, expiresAt=format_instant(expires_at))
    _, token = await visit.hold.passes.issue(visit.actor, label, allowance, expires_at)
    return visit.done("Issued the pass. Copy its token now, because it is not shown again:", secret=token)


@passes.action("revoke")
async def revoke(visit: Visit) -> web.Response:
    found = await require_pass(visit.hold.db, visit.form.text("id"))
    name = found.label or found.id
    visit.confirm(
        f"Revoke the pass {name}?", "Pulls with it are refused at once, and for good.", "Revoke pass"
    )
    await visit.hold.passes.revoke(visit.actor, found.id)
    return visit.done(f"Revoked the pass {name}.")
