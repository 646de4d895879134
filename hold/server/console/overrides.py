"""The page that lists every override. Its set and delete actions also serve the member and pool pages."""

from functools import partial
from typing import cast

from aiohttp import web

from hold.accounts.signin.known_handles import KnownHandles
from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.units import parse_expiry
from hold.policy.quota.admin import QuotaAdmin, subject_of
from hold.policy.quota.overrides import list_overrides
from hold.policy.quota.policy import Override, Rule
from hold.server.console.forms import parse_amount
from hold.server.console.pages import Page, Pages, admin
from hold.server.console.visit import PAGE_SIZE, Visit

pages = Pages()


@pages("/admin/overrides", admin)
async def overrides(visit: Visit, known_handles: KnownHandles, db: Database, clock: Clock) -> web.Response:
    search = await known_handles.recall(visit.search)
    async with db.snapshot() as sql:
        rows = await list_overrides(sql, clock.now(), limit=PAGE_SIZE + 1, cursor=visit.cursor, search=search)
    await visit.load_handles(row.subject for row in rows)
    return visit.show("admin/overrides.html", listing=visit.listing_after(rows, lambda last: last.cursor))


async def _set_override(
    visit: Visit, known_handles: KnownHandles, clock: Clock, quota_admin: QuotaAdmin
) -> web.Response:
    form = visit.form
    user, pool = None, form.raw("pool") or None
    if pool is None:
        with form.about("user"):
            user = await known_handles.resolve(form.required("user"))
    resource, rule, repository, reason = map(form.text, ("resource", "rule", "repository", "reason"))
    form.required("value")
    value = form.parsed("value", partial(parse_amount, resource))
    expires_at = form.parsed("expires", partial(parse_expiry, now=clock.now()))
    form.check("putOverride", pool=pool, resource=resource, rule=rule, repository=repository, reason=reason)
    override = Override(resource, cast(Rule, rule), value, repository, reason, expires_at)
    await quota_admin.put_override(visit.actor, subject_of(user, pool), override)
    return visit.done("The override is in force.")


async def _delete_override(visit: Visit, quota_admin: QuotaAdmin) -> web.Response:
    subject, repository, resource, rule = map(visit.form.raw, ("subject", "repository", "resource", "rule"))
    await visit.load_handles([subject])
    visit.confirm(
        f"Delete this override of {visit.name_of(subject)}?",
        f"The limit on {resource.replace('_', ' ')} goes back to what it is without it. No image is deleted.",
        "Delete override",
    )
    deleted = await quota_admin.delete_overrides(visit.actor, subject, repository, resource, rule)
    return visit.done("Deleted the override." if deleted else "That override was already gone.")


def declare_override_actions(page: Page) -> None:
    page.action("set-override", UnknownResource="resource", InvalidExpiry="expires")(_set_override)
    page.action("delete-override")(_delete_override)


declare_override_actions(overrides)
