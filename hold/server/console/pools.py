"""Pools, and one pool."""

from functools import partial
from typing import cast

from aiohttp import web

from hold.accounts.signin.known_handles import KnownHandles
from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import Did, is_did
from hold.base.errors import NotFound
from hold.policy.quota.admin import PoolEdit, QuotaAdmin, require_pool_size
from hold.policy.quota.overrides import list_overrides
from hold.policy.quota.pools import find_pool, list_pools
from hold.policy.quota.resources import POOL_RESOURCES
from hold.policy.quota.status import QuotaStatusReader
from hold.server.console.forms import editable_amount, parse_amount
from hold.server.console.overrides import declare_override_actions
from hold.server.console.pages import Pages, admin
from hold.server.console.rendering import link
from hold.server.console.usage_figures import history_of
from hold.server.console.usage_order import cursor_at, read_cursor
from hold.server.console.visit import PAGE_SIZE, Visit
from hold.settings.quota import Mode

pages = Pages()

_NAME_ERRORS = {"PoolExists": "name", "InvalidPoolName": "name"}


@pages("/admin/pools", admin)
async def pools(visit: Visit, db: Database, quota_status: QuotaStatusReader) -> web.Response:
    async with db.snapshot() as sql:
        found = await list_pools(sql, limit=PAGE_SIZE + 1, after=visit.cursor, search=visit.search)
        rows = [await quota_status.of_pool(sql, each) for each in found]
    return visit.show("admin/pools.html", listing=visit.listing_after(rows, lambda last: last.pool.name))


@pools.action("create", admin, TooManyMembers="members", **_NAME_ERRORS)
async def create_pool(visit: Visit, quota_admin: QuotaAdmin, known_handles: KnownHandles) -> web.Response:
    name = visit.form.required("name")
    await _put(visit, quota_admin, known_handles, name, create=True)
    return visit.done(f"Created the pool {name}.", to=link(pool.path, name=name))


@pages("/admin/pools/pool", admin)
async def pool(visit: Visit, db: Database, quota_status: QuotaStatusReader, clock: Clock) -> web.Response:
    async with db.snapshot() as sql:
        found = await find_pool(sql, visit.query.raw("name"))
        if found is None:
            raise NotFound("PoolNotFound", "there is no pool of that name")
        overrides = await list_overrides(sql, clock.now(), limit=PAGE_SIZE, subject=found.subject)
    status = await quota_status.of_pool_with_shares(found)
    await visit.load_handles(status.members)
    search, (used, did) = visit.search.lower(), read_cursor(visit.cursor)
    shares = [
        each
        for each in status.shares or ()
        if (-each.used, each.user) > (-used, did)
        and search in f"{each.user} {visit.name_of(each.user)}".lower()
    ]
    typed = {name: editable_amount(name, limit) for name, limit in found.limits.items()}
    return visit.show(
        "admin/pool.html",
        status=status,
        members=visit.listing_after(shares, lambda last: cursor_at(last.used, last.user)),
        overrides=overrides,
        history=await history_of(visit, db, clock, found.subject, today=status.level.used),
        initial={"description": found.description, "mode": found.mode, **typed},
    )


@pool.action("save")
async def save_pool(visit: Visit, quota_admin: QuotaAdmin, known_handles: KnownHandles) -> web.Response:
    await _put(visit, quota_admin, known_handles, visit.query.raw("name"), create=False)
    return visit.done("Saved the pool.")


@pool.action("add-members", TooManyMembers="members")
async def add_members(visit: Visit, quota_admin: QuotaAdmin, known_handles: KnownHandles) -> web.Response:
    visit.form.required("members")
    edit = PoolEdit(add=await _typed_members(visit, known_handles))
    visit.form.check()
    await quota_admin.put_pool(visit.actor, visit.query.raw("name"), edit, create=False)
    return visit.done("Added to the pool.")


@pool.action("remove-member")
async def remove_member(visit: Visit, quota_admin: QuotaAdmin) -> web.Response:
    name, did = visit.query.raw("name"), visit.form.text("did")
    await visit.load_handles([did])
    visit.confirm(
        f"Take {visit.name_of(did)} out of {name}?",
        "Their images stay, and no longer count towards the pool.",
        "Take out",
    )
    await quota_admin.put_pool(visit.actor, name, PoolEdit(remove=[did] if is_did(did) else []), create=False)
    return visit.done(f"Took {visit.name_of(did)} out of the pool.")


@pool.action("clone", admin, **_NAME_ERRORS)
async def clone_pool(visit: Visit, quota_admin: QuotaAdmin) -> web.Response:
    source, name, description = (
        visit.query.raw("name"),
        visit.form.required("name"),
        visit.form.text("description"),
    )
    visit.form.check("clonePool", source=source, name=name, description=description)
    await quota_admin.clone_pool(visit.actor, source, name, description)
    return visit.done(f"Cloned {source} as {name}.", to=link(pool.path, name=name))


@pool.action("delete")
async def delete_pool(visit: Visit, quota_admin: QuotaAdmin) -> web.Response:
    name = visit.query.raw("name")
    visit.confirm(f"Delete the pool {name}?", "Its overrides and history go with it.", "Delete pool")
    await quota_admin.delete_pool(visit.actor, name)
    return visit.done(f"Deleted the pool {name}.", to=pools.path)


declare_override_actions(pool)


async def _put(
    visit: Visit, quota_admin: QuotaAdmin, known_handles: KnownHandles, name: str, *, create: bool
) -> None:
    form = visit.form
    description, mode = form.text("description"), form.text("mode")
    limits = {resource: form.parsed(resource, partial(parse_amount, resource)) for resource in POOL_RESOURCES}
    members = await _typed_members(visit, known_handles)
    form.check("putPool", name=name, description=description, mode=mode or None)
    inherit = mode in ("", "inherit")
    edit = PoolEdit(description, None if inherit else cast(Mode, mode), inherit, limits, add=members)
    await quota_admin.put_pool(visit.actor, name, edit, create=create)


async def _typed_members(visit: Visit, known_handles: KnownHandles) -> list[Did]:
    typed = dict.fromkeys(visit.form.text("members").replace(",", " ").split())
    with visit.form.about("members"):
        require_pool_size(len(typed))  # This comes first, because each name costs a look-up.
        return [await known_handles.resolve(each) for each in typed]
    return []
