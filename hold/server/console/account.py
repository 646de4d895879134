"""A user's own storage. No page here takes a DID: each is about whoever is signed in."""

import orjson
from aiohttp import web

from hold.accounts.user_data import Accounts
from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.digest import parse_digest
from hold.base.errors import BadRequest, Unavailable
from hold.base.units import format_size
from hold.images.gc.manual_actions import ManualGcActions
from hold.images.manifests.remover import ManifestRemover
from hold.images.pds.records import suspects_of
from hold.policy.pulls.limiter import Puller, PullLimiter
from hold.policy.quota.status import QuotaStatusReader
from hold.records.crew.service import Crew
from hold.records.ledger import queries
from hold.records.ledger.browsing import newest_manifests
from hold.records.ledger.index import load_manifest
from hold.server.console.pages import Pages, signed_in
from hold.server.console.usage_figures import usage_figures_of
from hold.server.console.visit import PAGE_SIZE, Visit, download

pages = Pages()

_RECORD_STAYS = (
    "Its record stays in your PDS, and the hold ignores it. "
    "To remove the record, delete the image in the AppView too."
)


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


@pages("/account/repositories", signed_in)
async def repositories(visit: Visit, db: Database) -> web.Response:
    async with db.snapshot() as sql:
        rows = await queries.repository_usage(
            sql, visit.actor.did, start=visit.cursor, limit=PAGE_SIZE + 1, search=visit.search
        )
    listing = visit.listing(rows[:PAGE_SIZE], rows[PAGE_SIZE].name if rows[PAGE_SIZE:] else None)
    return visit.show("account/repositories.html", listing=listing)


@pages("/account/repositories/manifests", signed_in)
async def manifests(visit: Visit, db: Database) -> web.Response:
    name = visit.query.raw("name")
    async with db.snapshot() as sql:
        page = await newest_manifests(
            sql, visit.actor.did, name, search=visit.search, cursor=visit.cursor, limit=PAGE_SIZE
        )
    listing = visit.listing(page.items, page.cursor)
    return visit.show("account/manifests.html", name=name, listing=listing)


@manifests.action("delete")
async def delete_manifest(visit: Visit, remover: ManifestRemover, db: Database) -> web.Response:
    user, name, digest = visit.actor.did, visit.query.raw("name"), parse_digest(visit.form.text("digest"))
    place = (await load_manifest(db, user, digest)).placements.get(name)
    visit.confirm(
        f"Delete this manifest from {name}?",
        f"{digest} and its tags can then no longer be pulled. The trash page can restore it until it is collected."
        + (f" {_RECORD_STAYS}" if place and not place.direct else ""),
        "Delete manifest",
    )
    removal = await remover.remove(visit.actor, user, digest, name, children=True)
    if removal.kept_by:
        raise BadRequest("RecordInUse", f"the index {removal.kept_by[0]} names it: delete that first")
    if not removal.manifests:
        raise BadRequest("ManifestNotFound", "you have no such manifest in this repository")
    done = f"Deleted the manifest, which freed {format_size(removal.freed)}."
    return visit.done(f"{done} {_RECORD_STAYS}" if removal.record_remains else done)


@pages("/account/data", signed_in)
async def data(visit: Visit) -> web.Response:
    return visit.show("account/data.html")


@pages("/account/data/export", signed_in)
async def export(visit: Visit, accounts: Accounts) -> web.Response:
    body = orjson.dumps(await accounts.export(visit.actor), option=orjson.OPT_INDENT_2)
    return download("hold-export.json", "application/json", body)
