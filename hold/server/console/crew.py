"""The crew, and one member."""

from aiohttp import web

from hold.base.did import Did, is_did
from hold.base.errors import BadRequest
from hold.policy.quota.overrides import list_overrides
from hold.records.crew.members import count_members, find_member
from hold.server.console.overrides import declare_override_actions
from hold.server.console.pages import Pages, admin
from hold.server.console.rendering import link
from hold.server.console.usage_figures import usage_figures_of
from hold.server.console.visit import PAGE_SIZE, Visit

pages = Pages()


@pages("/admin/crew", admin)
async def crew(visit: Visit) -> web.Response:
    hold = visit.hold
    async with hold.db.snapshot() as sql:
        rows = await hold.known_handles.search_crew(
            sql, limit=PAGE_SIZE + 1, after=visit.cursor, search=visit.search
        )
        total = await count_members(sql)
    listing = visit.listing_after(rows, lambda last: last.did)
    await visit.look_up(each.did for each in listing.rows)
    levels = {each.did: (await hold.quota_status.of_user(each.did)).level for each in listing.rows}
    return visit.show("admin/crew.html", listing=listing, levels=levels, total=total)


@crew.action("add", UnknownTier="tier", UnknownPermission="permissions")
async def add_member(visit: Visit) -> web.Response:
    form, did = visit.form, ""
    with form.about("member"):
        did = await visit.hold.known_handles.resolve(form.required("member"))
        if await find_member(visit.hold.db, did):
            raise BadRequest("InvalidRequest", "this is already a member: search the list to change them")
    await _put(visit, did)
    await visit.look_up([did])
    return visit.done(f"Added {visit.name_of(did)} to the crew.", to=link(member.path, did=did))


@pages("/admin/crew/member", admin)
async def member(visit: Visit) -> web.Response:
    hold, did = visit.hold, _member_did(visit)
    await visit.look_up([did])
    rows = await list_overrides(
        hold.db, hold.clock.now(), limit=PAGE_SIZE + 1, subject=did, cursor=visit.cursor
    )
    return visit.show(
        "admin/member.html",
        did=did,
        member=await find_member(hold.db, did),
        overrides=visit.listing_after(rows, lambda last: last.cursor),
        **await usage_figures_of(visit, did),
    )


@member.action("save", UnknownTier="tier", UnknownPermission="permissions")
async def save_member(visit: Visit) -> web.Response:
    await _put(visit, _member_did(visit))
    return visit.done("Saved. It applies to the member's next request.")


@member.action("remove")
async def remove_member(visit: Visit) -> web.Response:
    did = _member_did(visit)
    await visit.look_up([did])
    visit.confirm(
        f"Remove {visit.name_of(did)} from the crew?",
        "They lose their permissions at once, and cannot join again until they are added. Their images stay.",
        "Remove member",
    )
    await visit.hold.crew.remove(visit.actor, did)
    return visit.done(f"Removed {visit.name_of(did)} from the crew.", to=crew.path)


declare_override_actions(member)


def _member_did(visit: Visit) -> Did:
    did = visit.query.text("did")
    if not is_did(did):
        raise BadRequest("InvalidUserDid", f"{did[:100]!r} is not a DID")
    return did


async def _put(visit: Visit, did: Did) -> None:
    form = visit.form
    role, tier, permissions = (
        form.text("role") or "member",
        form.raw("tier"),
        list(form.ticked("permissions")),
    )
    form.check("putCrew", member=did, role=role, tier=tier, permissions=permissions)
    await visit.hold.crew.put(visit.actor, did, role=role, permissions=permissions, tier=tier)
