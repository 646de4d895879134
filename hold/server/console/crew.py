"""The crew, and one member."""

from typing import Any

from aiohttp import web

from hold.accounts.signin.known_handles import KnownHandles
from hold.backends.db.base import Database, Sql
from hold.base.clock import Clock
from hold.base.did import Did, parse_did
from hold.base.errors import BadRequest
from hold.policy.quota.overrides import list_overrides
from hold.policy.quota.status import QuotaStatusReader
from hold.records.crew.members import count_members, find_member
from hold.records.crew.service import Crew
from hold.server.console.overrides import declare_override_actions
from hold.server.console.pages import Pages, admin
from hold.server.console.rendering import link
from hold.server.console.usage_figures import usage_figures_of
from hold.server.console.usage_order import cursor_at, read_cursor
from hold.server.console.visit import PAGE_SIZE, Listing, Visit

pages = Pages()

_FIELD_OF: dict[str, Any] = {
    "UnknownTier": "tier",
    "UnknownPermission": "permissions",
    "InvalidName": "name",
    "NameTaken": "name",
}


@pages("/admin/crew", admin)
async def crew_list(
    visit: Visit, db: Database, known_handles: KnownHandles, quota_status: QuotaStatusReader
) -> web.Response:
    async with db.snapshot() as sql:
        listing = await _page_of_crew(visit, sql, known_handles)
        total = await count_members(sql)
    await visit.load_handles(each.did for each in listing.rows)
    levels = {each.did: (await quota_status.of_user(each.did)).level for each in listing.rows}
    return visit.show("admin/crew.html", listing=listing, levels=levels, total=total)


@crew_list.action("add", **_FIELD_OF)
async def add_member(visit: Visit, known_handles: KnownHandles, db: Database, crew: Crew) -> web.Response:
    form, did = visit.form, ""
    with form.about("member"):
        did = await known_handles.resolve(form.required("member"))
        if await find_member(db, did):
            raise BadRequest("InvalidRequest", "this is already a member: search the list to change them")
    await _put(visit, crew, did)
    await visit.load_handles([did])
    return visit.done(f"Added {visit.name_of(did)} to the crew.", to=link(member.path, did=did))


@pages("/admin/crew/member", admin)
async def member(visit: Visit, db: Database, clock: Clock, quota_status: QuotaStatusReader) -> web.Response:
    did = _member_did(visit)
    await visit.load_handles([did])
    rows = await list_overrides(db, clock.now(), limit=PAGE_SIZE + 1, subject=did, cursor=visit.cursor)
    return visit.show(
        "admin/member.html",
        did=did,
        member=await find_member(db, did),
        overrides=visit.listing_after(rows, lambda last: last.cursor),
        **await usage_figures_of(visit, quota_status, db, clock, did),
    )


@member.action("save", **_FIELD_OF)
async def save_member(visit: Visit, crew: Crew) -> web.Response:
    await _put(visit, crew, _member_did(visit))
    return visit.done("Saved. It applies to the member's next request.")


@member.action("remove")
async def remove_member(visit: Visit, crew: Crew) -> web.Response:
    did = _member_did(visit)
    await visit.load_handles([did])
    visit.confirm(
        f"Remove {visit.name_of(did)} from the crew?",
        "They lose their permissions and access tokens at once, and cannot join again until they are added. "
        "Their images stay.",
        "Remove member",
    )
    await crew.remove(visit.actor, did)
    return visit.done(f"Removed {visit.name_of(did)} from the crew.", to=crew_list.path)


declare_override_actions(member)


async def _page_of_crew(visit: Visit, sql: Sql, known_handles: KnownHandles) -> Listing:
    limit, search = PAGE_SIZE + 1, visit.search
    if visit.query.raw("sort") != "usage":
        rows = await known_handles.search_crew(sql, limit=limit, after=visit.cursor, search=search)
        return visit.listing_after(rows, lambda last: last.did)
    after = read_cursor(visit.cursor)
    used = dict(await known_handles.search_crew_by_usage(sql, limit=limit, after=after, search=search))
    return visit.listing_after(list(used), lambda last: cursor_at(used[last], last.did))


def _member_did(visit: Visit) -> Did:
    return parse_did(visit.query.text("did"))


async def _put(visit: Visit, crew: Crew, did: Did) -> None:
    form = visit.form
    role, tier, permissions = (
        form.text("role") or "member",
        form.raw("tier"),
        list(form.ticked("permissions")),
    )
    name = form.text("name")
    form.check("putCrew", member=did, role=role, tier=tier, permissions=permissions, name=name)
    await crew.put(visit.actor, did, role=role, permissions=permissions, tier=tier, name=name)
