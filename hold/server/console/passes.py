"""Pull passes."""

from functools import partial

from aiohttp import web

from hold.backends.db.base import Database
from hold.base.clock import Clock, format_instant
from hold.base.quantities import EPOCH
from hold.base.units import parse_expiry
from hold.policy.pulls.passes import Passes, require_pass
from hold.server.console.forms import parse_count
from hold.server.console.pages import Pages, captain
from hold.server.console.visit import PAGE_SIZE, Visit

pages = Pages()


@pages("/admin/passes", captain)
async def pass_list(visit: Visit, passes: Passes, clock: Clock) -> web.Response:
    rows = await passes.page(after=visit.cursor, limit=PAGE_SIZE + 1, search=visit.search)
    return visit.show(
        "admin/passes.html", now=clock.now(), listing=visit.listing_after(rows, lambda last: last.id)
    )


@pass_list.action("issue", InvalidExpiry="expires")
async def issue(visit: Visit, clock: Clock, passes: Passes) -> web.Response:
    form = visit.form
    label, *_ = map(form.required, ("label", "allowance", "expires"))
    allowance = form.parsed("allowance", parse_count) or 0
    expires_at = form.parsed("expires", partial(parse_expiry, now=clock.now())) or EPOCH
    form.check("issuePullPass", label=label, allowance=allowance, expiresAt=format_instant(expires_at))
    _, token = await passes.issue(visit.actor, label, allowance, expires_at)
    return visit.done("Issued the pass. Copy its token now, because it is not shown again:", secret=token)


@pass_list.action("revoke")
async def revoke(visit: Visit, db: Database, passes: Passes) -> web.Response:
    found = await require_pass(db, visit.form.text("id"))
    name = found.label or found.id
    visit.confirm(
        f"Revoke the pass {name}?", "Pulls with it are refused at once, and for good.", "Revoke pass"
    )
    await passes.revoke(visit.actor, found.id)
    return visit.done(f"Revoked the pass {name}.")
