"""Crew, tiers, and a user's own data."""

from hold.base.clock import format_instant
from hold.base.errors import Unauthenticated
from hold.base.text import without_none
from hold.base.units import format_size
from hold.protocol.repo.cid import format_cid
from hold.records.crew.members import COLLECTION, Member, list_members
from hold.server.responses import json_response
from hold.server.xrpc.audit import has_reusable_token
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output, failing_as

methods = Methods()


async def _reference(call: Call, member: Member) -> dict[str, str]:
    cid = await call.hold.crew.record_cid(member)
    return {"uri": call.hold.repo.uri(COLLECTION, member.rkey), "cid": format_cid(cid)}


@methods("requestCrew")
async def request_crew(call: Call) -> Output:
    member, created = await call.hold.crew.enrol(
        await call.user(), call.input.get("role"), call.input.get("permissions", ())
    )
    answer = {"status": "created" if created else "already_member", **await _reference(call, member)}
    return json_response(answer, 201 if created else 200)


@methods("putCrew")
async def put_crew(call: Call) -> Output:
    changes = {name: call.input.get(name) for name in ("role", "permissions", "tier")}
    member = await call.hold.crew.put(await call.admin(), call.input["member"], **changes)
    return {**await _reference(call, member), "crew": member.to_json()}


@methods("removeCrew")
async def remove_crew(call: Call) -> Output:
    return {"removed": await call.hold.crew.remove(await call.admin(), call.input["member"])}


@methods("listCrew")
async def list_crew(call: Call) -> Output:
    await call.admin()
    async with call.hold.db.snapshot() as sql:
        page = await list_members(
            sql, limit=call.input["limit"], after=call.cursor, search=call.input.get("search", "")
        )
    return without_none(
        crew=[member.to_json() for member in page], cursor=call.next_cursor(page, lambda last: last.did)
    )


@methods("listTiers", token_first=False)
async def list_tiers(call: Call) -> Output:
    return {
        "tiers": [
            without_none(
                name=tier.name,
                quotaBytes=tier.quota or 0,
                quotaFormatted=format_size(tier.quota),
                unlimited=tier.quota is None or None,
                scanOnPush=False,
            )
            for tier in call.hold.tiers.table.tiers
        ]
    }


@methods("updateCrewTier", token_first=False)
async def update_crew_tier(call: Call) -> Output:
    appview = call.hold.settings.server.appview_did
    claims = await call.claims(any_p256_key_of=appview)
    if claims.issuer != appview:
        raise Unauthenticated(
            "AuthRequired", "this needs a token from the AppView named in server.appview_did"
        )
    if claims.method is not None:
        await call.require_own_token()
    return {
        "tierName": await call.hold.crew.move_to_rank(
            claims.issuer, call.input["userDid"], call.input["tierRank"]
        )
    }


@methods("exportUserData")
async def export_user_data(call: Call) -> Output:
    data = await call.hold.accounts.export(await call.user(), only_about=await has_reusable_token(call))
    return {"exportedAt": format_instant(call.hold.clock.now()), "holdDid": call.hold.did, **data}


@methods("deleteUserData", also="DELETE")
async def delete_user_data(call: Call) -> Output:
    with failing_as("DeletionFailed"):
        deletion = await call.hold.accounts.delete((await call.user()).did)
    return {
        "success": True,
        "crewDeleted": deletion.crew_deleted,
        "layersDeleted": deletion.layers,
        "statsDeleted": deletion.stats,
        "kept": deletion.kept,
    }
