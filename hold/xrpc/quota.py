"""A user's usage and limit."""

from hold.digest import parse_digest
from hold.errors import BadRequest
from hold.ledger import queries
from hold.ledger.totals import read_usage
from hold.repo.syntax import is_did
from hold.xrpc.call import Call, present
from hold.xrpc.methods import Methods, Output

methods = Methods()


@methods("getQuota", token_first=False)
async def get_quota(call: Call) -> Output:
    user = call.input.get("userDid") or call.input.get("did", "")
    if not is_did(user):
        raise BadRequest("InvalidUserDid", f"userDid must be a DID, not {user[:100]!r}")
    standing = await call.hold.quota.standing(user)
    return present(
        userDid=user,
        uniqueBlobs=standing.blobs,
        totalSize=standing.used,
        used=standing.used,
        pending=standing.pending,
        limit=standing.limit,
        available=None if standing.limit is None else max(0, standing.limit - standing.used),
        tier=standing.tier,
    )


@methods("checkQuota")
async def check_quota(call: Call) -> Output:
    user = await call.subject()
    layers = {parse_digest(layer["digest"]): layer["size"] for layer in call.input.get("layers", ())}
    forecast = await call.hold.quota.forecast(user, layers, call.input.get("additional", 0))
    return present(allowed=forecast.allowed, used=forecast.used, impact=forecast.impact, limit=forecast.limit)


@methods("getUserLayers")
async def get_user_layers(call: Call) -> Output:
    sizes = await queries.user_layers(
        call.hold.db, await call.subject(), after=call.cursor, limit=call.input["limit"]
    )
    layers = [{"digest": digest, "size": size} for digest, size in sizes.items()]
    return present(layers=layers, cursor=call.next_cursor(list(sizes), str))


@methods("getQuotaBreakdown")
async def get_quota_breakdown(call: Call) -> Output:
    user, limit = await call.subject(), call.input["limit"]
    async with call.hold.db.snapshot() as sql:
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
    return present(
        used=usage.used, repositories=repositories, cursor=rows[limit].name if rows[limit:] else None
    )


@methods("releasePending")
async def release_pending(call: Call) -> Output:
    released, deleted = await call.hold.gc.release_pending(await call.subject())
    return {"released": released, "deletedBlobs": deleted}
