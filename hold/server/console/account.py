"""A user's own storage. No page here takes a DID: each is about whoever is signed in."""

from functools import partial

from aiohttp import web

from hold.accounts.user_data import Accounts
from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.errors import Unavailable
from hold.base.units import format_size
from hold.images.gc.manual_actions import ManualGcActions
from hold.images.pds.records import suspects_of
from hold.policy.pulls.limiter import Puller, PullLimiter
from hold.policy.quota.status import QuotaStatusReader
from hold.records.crew.service import Crew
from hold.server.console.pages import HEADERS, Pages, signed_in
from hold.server.console.usage_figures import usage_figures_of
from hold.server.console.visit import Visit, download_headers
from hold.server.exports import send_whole_or_as_export
from hold.server.traffic import Traffic
from hold.settings.model import FirehoseSettings

pages = Pages()


@pages("/account", signed_in)
async def usage(
    visit: Visit, pulls: PullLimiter, quota_status: QuotaStatusReader, db: Database, clock: Clock
) -> web.Response:
    user = visit.actor.did
    try:
        pull_status = await pulls.status(Puller(did=user))
    except Unavailable:
        pull_status = None
    return visit.show(
        "account/usage.html",
        pulls=pull_status,
        suspect=len(await suspects_of(db, user)),
        **await usage_figures_of(visit, quota_status, db, clock, user),
    )


@usage.action("join")
async def join(visit: Visit, crew: Crew) -> web.Response:
    await crew.enrol(visit.actor, None, ())
    return visit.done("You are crew on this hold.")


@usage.action("release")
async def release_pending(visit: Visit, gc: ManualGcActions) -> web.Response:
    visit.confirm(
        "Release your pending uploads?",
        "A push that is under way now may fail, and will have to be repeated.",
        "Release",
    )
    released, _ = await gc.release_pending(visit.actor, visit.actor.did)
    return visit.done(f"Released {format_size(released)}.")


@pages("/account/data", signed_in)
async def data(visit: Visit) -> web.Response:
    return visit.show("account/data.html")


@pages("/account/data/export", signed_in)
async def export(
    visit: Visit, accounts: Accounts, traffic: Traffic, settings: FirehoseSettings
) -> web.StreamResponse:
    headers = HEADERS | download_headers("hold-export.json", "application/json")
    read = partial(accounts.export, visit.actor, indent=True)
    return await send_whole_or_as_export(visit.request, traffic, settings.stall_timeout, headers, read)
