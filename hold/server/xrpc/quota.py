"""A user's usage and limits."""

from hold.backends.db.base import Database
from hold.base.clock import format_instant
from hold.base.did import is_did
from hold.base.digest import parse_digest
from hold.base.errors import BadRequest
from hold.base.text import without_none
from hold.images.gc.manual_actions import ManualGcActions
from hold.policy.quota.budget import QuotaExceeded
from hold.policy.quota.enforcement import QuotaEnforcer
from hold.policy.quota.status import QuotaStatusReader
from hold.records.ledger import queries
from hold.records.ledger.totals import read_usage
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output
from hold.server.xrpc.quota_views import limit_view, pool_view

methods = Methods()


@methods("getQuota", token_first=False)
async def get_quota(call: Call, quota_status: QuotaStatusReader) -> Output:
    user = call.input.get("userDid") or call.input.get("did", "")
    if not is_did(user):
        raise BadRequest("InvalidUserDid", f"userDid must be a DID, not {user[:100]!r}")
    status = await quota_status.of_user(user)
    level, pool = status.level, status.tightest_pool
    return without_none(
        userDid=user,
        uniqueBlobs=status.blobs,
        totalSize=level.used,
        used=level.used,
        pending=status.pending,
        limit=level.limit,
        available=status.available,
        limitingPool=pool and {"name": pool.pool, "used": pool.used, "limit": pool.limit},
        ceiling=level.ceiling,
        tier=status.limit.tier,
        mode=status.limit.mode,
        state=level.state,
        graceEndsAt=level.grace_ends_at and format_instant(level.grace_ends_at),
    )


@methods("checkQuota")
async def check_quota(
    call: Call, quota_status: QuotaStatusReader, quota: QuotaEnforcer, db: Database
) -> Output:
    user = await call.target_user()
    if enforce := call.input.get("enforce"):
        (await call.user()).require_writer_as(user)
    layers = {parse_digest(layer["digest"]): layer["size"] for layer in call.input.get("layers", ())}
    manifests = [parse_digest(digest) for digest in call.input.get("manifests", ())]
    forecast = await quota_status.forecast(
        user, layers, call.input.get("additional", 0), call.input.get("repository"), manifests
    )
    if enforce and forecast.refused_by:
        await quota.refuse(db, QuotaExceeded(user, forecast.refused_by, forecast.refused_impact))
    return without_none(
        allowed=forecast.refused_by is None,
        used=forecast.used,
        impact=forecast.impact,
        limit=forecast.limit,
        reason=forecast.refused_by and forecast.refused_by.title,
    )


@methods("explainQuota")
async def explain_quota(call: Call, quota_status: QuotaStatusReader) -> Output:
    user = await call.target_user()
    limits, pools = await quota_status.explain(user, call.input.get("repository", ""))
    return {"userDid": user, "limits": list(map(limit_view, limits)), "pools": list(map(pool_view, pools))}


@methods("getUserLayers")
async def get_user_layers(call: Call, db: Database) -> Output:
    user = await call.target_user()
    page = await queries.user_layers(db, user, after=call.number_cursor, limit=call.input["limit"])
    layers = [{"digest": layer.digest, "size": layer.size} for layer in page]
    return without_none(layers=layers, cursor=call.next_cursor(page, lambda layer: str(layer.position)))


@methods("getQuotaBreakdown")
async def get_quota_breakdown(call: Call, db: Database) -> Output:
    user, limit = await call.target_user(), call.input["limit"]
    async with db.snapshot() as sql:
        usage = await read_usage(sql, user)
        rows = await queries.repository_usage(sql, user, start=call.cursor, limit=limit + 1)
    repositories = [
        {
            "repository": row.name,
            "size": row.size,
            "exclusiveSize": row.exclusive_size,
            "manifests": row.manifests,
        }
        for row in rows[:limit]
    ]
    return without_none(
        used=usage.used, repositories=repositories, cursor=rows[limit].name if rows[limit:] else None
    )


@methods("releasePending")
async def release_pending(call: Call, gc: ManualGcActions) -> Output:
    user, caller = await call.target_user(), await call.user()
    released, deleted = await gc.release_pending(caller, user)
    return {"released": released, "deletedBlobs": deleted}
