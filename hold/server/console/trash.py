"""A user's own trash."""

from aiohttp import web

from hold.backends.db.base import Database
from hold.backends.db.newest_first import parse_cursor
from hold.base.digest import parse_digest
from hold.base.errors import Forbidden
from hold.base.text import counted
from hold.base.units import format_size
from hold.images.gc.manual_actions import ManualGcActions
from hold.images.trash.listing import TrashListing
from hold.images.trash.restorer import Restorer
from hold.policy.quota.budget import QuotaExceeded
from hold.records.removals.takedowns import takedowns_of
from hold.server.console.pages import Pages, signed_in
from hold.server.console.visit import PAGE_SIZE, Visit

pages = Pages()

_REASONS = {
    "retention": "A clean-up rule removed it",
    "absent": "Its record left your PDS",
    "over-limit": "It did not fit your limits",
}


@pages("/account/trash", signed_in)
async def trash(visit: Visit, trash_listing: TrashListing, db: Database) -> web.Response:
    page = await trash_listing.page(
        visit.actor.did,
        with_deleted=True,
        after=parse_cursor(visit.cursor) or 0,
        limit=PAGE_SIZE,
        with_parts=False,
    )
    listing = visit.listing(page.manifests, page.cursor)
    return visit.show(
        "account/trash.html",
        trash=page,
        listing=listing,
        reasons=_REASONS,
        takedowns=await takedowns_of(db, visit.actor.did),
    )


@trash.action("restore")
async def restore(visit: Visit, restorer: Restorer) -> web.Response:
    digest, repository = parse_digest(visit.form.text("digest")), visit.form.raw("repository")
    try:
        done = await restorer.restore(visit.actor, visit.actor.did, digest, repository or None)
    except QuotaExceeded as refusal:
        advice = "Delete other images first, or ask an admin to raise the limit"
        raise Forbidden(refusal.name, f"{refusal.in_plain_words()}. {advice}") from None
    note = f" But {'. Also, '.join(done.warnings[:2])}." if done.warnings else ""
    return visit.done(f"Restored {counted(done.manifests, 'manifest')}.{note}")


@trash.action("empty")
async def empty(visit: Visit, gc: ManualGcActions) -> web.Response:
    visit.confirm(
        "Empty the trash?",
        "These images are deleted from storage now, apart from layers that someone may need. This cannot be undone.",
        "Empty the trash",
    )
    done = await gc.empty_trash(visit.actor, visit.actor.did)
    kept = done.released - done.deleted_bytes
    note = f" {format_size(kept)} is still stored, as someone may need it." if kept else ""
    return visit.done(
        f"Gave up {counted(done.manifests, 'manifest')}, and deleted {format_size(done.deleted_bytes)}.{note}"
    )


@trash.action("confirm")
async def confirm(visit: Visit, gc: ManualGcActions) -> web.Response:
    count = await gc.confirm_deletions(visit.actor, visit.actor.did)
    return visit.done(f"Moved {counted(count, 'manifest')} to the trash.")
