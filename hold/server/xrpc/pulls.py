"""Pull counters and pull passes."""

from hold.base.text import without_none
from hold.policy.pulls.limiter import Puller
from hold.server.xrpc.call import Call
from hold.server.xrpc.downloads import puller_of
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("getPullStatus", token_first=False)
async def get_pull_status(call: Call) -> Output:
    if "userDid" in call.input:
        puller = Puller(await call.subject())
    else:
        puller = puller_of(call, await call.reader(anonymous_in_outage=False))
    return (await call.hold.pulls.status(puller)).to_json()


@methods("resetPulls")
async def reset_pulls(call: Call) -> Output:
    captain, fields = await call.captain(), call.input
    did, address, pass_id = fields.get("userDid"), fields.get("address"), fields.get("passId")
    client = call.hold.addresses.client_at(address) if address else None
    await call.hold.pulls.reset(
        captain, did=did, client=client, pass_id=pass_id, everyone=fields.get("all", False)
    )
    return {"reset": True}


@methods("issuePullPass")
async def issue_pull_pass(call: Call) -> Output:
    captain, fields = await call.captain(), call.input
    issued, token = await call.hold.passes.issue(
        captain, fields.get("label", ""), fields["allowance"], call.expiry
    )
    return {"pass": issued.to_json(call.hold.clock.now()), "token": token}


@methods("listPullPasses")
async def list_pull_passes(call: Call) -> Output:
    await call.captain()
    page = await call.hold.passes.page(call.cursor, call.input["limit"], call.input.get("search", ""))
    now = call.hold.clock.now()
    return without_none(
        passes=[each.to_json(now) for each in page], cursor=call.next_cursor(page, lambda each: each.id)
    )


@methods("revokePullPass")
async def revoke_pull_pass(call: Call) -> Output:
    revoked = await call.hold.passes.revoke(await call.captain(), call.input["id"])
    return {"pass": revoked.to_json(call.hold.clock.now())}
