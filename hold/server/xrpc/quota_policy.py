"""Overrides, pools, history and the operator's overview."""

from hold.backends.db.base import Database
from hold.base.clock import Clock, format_instant
from hold.base.errors import BadRequest
from hold.base.quantities import Instant
from hold.base.text import without_none
from hold.policy.disk_space import DiskSpace
from hold.policy.quota import history, pools
from hold.policy.quota.admin import PoolEdit, QuotaAdmin, require_pool, subject_of
from hold.policy.quota.overrides import list_overrides
from hold.policy.quota.overview import Overview
from hold.policy.quota.policy import Override
from hold.policy.quota.reload import PolicyFile
from hold.policy.quota.resources import MANIFESTS, REPOSITORIES, STORAGE
from hold.policy.quota.status import QuotaStatusReader
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output
from hold.server.xrpc.quota_views import pool_view

methods = Methods()

_POOL_LIMIT_FIELDS = {"limit": STORAGE, "repositories": REPOSITORIES, "manifests": MANIFESTS}


def _subject(call: Call) -> str:
    return subject_of(call.input.get("userDid"), call.input.get("pool"))


async def _visible_pool(call: Call, db: Database, name: str) -> pools.Pool:
    user = await call.user()
    if user.did not in await pools.members_of(db, name):
        await call.admin()
    return await require_pool(db, name)


async def _answer_pool(quota_status: QuotaStatusReader, db: Database, pool: pools.Pool) -> Output:
    return pool_view(await quota_status.of_pool(db, pool))


@methods("putOverride")
async def put_override(call: Call, quota_admin: QuotaAdmin) -> Output:
    admin, given = await call.admin(), call.input
    if ("value" in given) == given.get("unlimited", False):
        raise BadRequest("InvalidRequest", "give either value or unlimited")
    override = Override(
        given["resource"],
        given["rule"],
        given.get("value"),
        given.get("repository", ""),
        given.get("reason", ""),
        call.expiry,
    )
    return (await quota_admin.put_override(admin, _subject(call), override)).to_json()


@methods("deleteOverride")
async def delete_override(call: Call, quota_admin: QuotaAdmin) -> Output:
    admin, given = await call.admin(), call.input
    deleted = await quota_admin.delete_overrides(
        admin, _subject(call), given.get("repository", ""), given["resource"], given.get("rule")
    )
    return {"deleted": deleted}


@methods("listOverrides")
async def list_all_overrides(call: Call, db: Database, clock: Clock) -> Output:
    await call.admin()
    subject = _subject(call) if call.input.keys() & {"userDid", "pool"} else None
    async with db.snapshot() as sql:
        page = await list_overrides(
            sql, clock.now(), limit=call.input["limit"], subject=subject, cursor=call.cursor
        )
    return without_none(
        overrides=[each.to_json() for each in page], cursor=call.next_cursor(page, lambda last: last.cursor)
    )


@methods("putPool")
async def put_pool(
    call: Call, quota_admin: QuotaAdmin, quota_status: QuotaStatusReader, db: Database
) -> Output:
    admin, given = await call.admin(), call.input
    limits = {resource: given[name] for name, resource in _POOL_LIMIT_FIELDS.items() if name in given}
    if both := limits.keys() & set(given.get("unlimited", ())):
        raise BadRequest("InvalidRequest", f"{min(both)} is given both a limit and none")
    inherit_mode = given.get("mode") == "inherit"
    edit = PoolEdit(
        description=given.get("description"),
        mode=None if inherit_mode else given.get("mode"),
        inherit_mode=inherit_mode,
        limits=limits | dict.fromkeys(given.get("unlimited", ())),
        members=given.get("members"),
        add=given.get("addMembers", ()),
        remove=given.get("removeMembers", ()),
    )
    pool = await quota_admin.put_pool(admin, given["name"], edit, create=given.get("create"))
    return await _answer_pool(quota_status, db, pool)


@methods("clonePool")
async def clone_pool(
    call: Call, quota_admin: QuotaAdmin, quota_status: QuotaStatusReader, db: Database
) -> Output:
    admin, given = await call.admin(), call.input
    pool = await quota_admin.clone_pool(admin, given["source"], given["name"], given.get("description", ""))
    return await _answer_pool(quota_status, db, pool)


@methods("deletePool")
async def delete_pool(call: Call, quota_admin: QuotaAdmin) -> Output:
    await quota_admin.delete_pool(await call.admin(), call.input["name"])
    return {"deleted": True}


@methods("getPool")
async def get_pool(call: Call, quota_status: QuotaStatusReader, db: Database) -> Output:
    return pool_view(
        await quota_status.of_pool_with_shares(await _visible_pool(call, db, call.input["name"]))
    )


@methods("listPools")
async def list_pools(call: Call, db: Database, quota_status: QuotaStatusReader) -> Output:
    await call.admin()
    async with db.snapshot() as sql:
        page = await pools.list_pools(
            sql, limit=call.input["limit"], after=call.cursor, search=call.input.get("search", "")
        )
        views = [pool_view(await quota_status.of_pool(sql, pool)) for pool in page]
    return without_none(pools=views, cursor=call.next_cursor(page, lambda last: last.name))


@methods("getUsageHistory")
async def get_usage_history(call: Call, db: Database, clock: Clock) -> Output:
    if call.input.get("hold"):
        await call.admin()
        subjects = {"used": history.HOLD_USED, "physical": history.HOLD_PHYSICAL}
    elif "pool" in call.input:
        subjects = {"used": (await _visible_pool(call, db, call.input["pool"])).subject}
    else:
        subjects = {"used": await call.target_user()}
    days: dict[Instant, dict[str, object]] = {}
    for field, subject in subjects.items():
        for day in await history.daily_usage(db, subject, call.input["days"], clock.now()):
            days.setdefault(day.start, {"date": format_instant(day.start)[:10]})[field] = day.used
    return {"days": list(days.values())}


@methods("getOverview")
async def get_overview(call: Call, overview: Overview, disk_space: DiskSpace) -> Output:
    await call.admin()
    figures, disk = await overview.figures(call.input["top"]), await disk_space.describe()
    return figures.to_json() | without_none(disk=disk)


@methods("reloadQuotas")
async def reload_quotas(call: Call, policy_file: PolicyFile) -> Output:
    table = await policy_file.reload((await call.captain()).did)
    return {"tiers": [tier.name for tier in table.tiers], "warnings": table.warnings}
