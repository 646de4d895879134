"""Pull counters and pull passes."""

from hold.base.clock import Clock
from hold.base.text import without_none
from hold.policy.pulls.addresses import ClientAddresses
from hold.policy.pulls.limiter import Puller, PullLimiter
from hold.policy.pulls.passes import Passes
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("getPullStatus", token_first=False)
async def get_pull_status(call: Call, pulls: PullLimiter) -> Output:
    if "userDid" in call.input:
        puller = Puller(await call.target_user())
    else:
        puller = call.puller(await call.reader(anonymous_in_outage=False))
    return (await pulls.status(puller)).to_json()


@methods("resetPulls")
async def reset_pulls(call: Call, addresses: ClientAddresses, pulls: PullLimiter) -> Output:
    captain, fields = await call.captain(), call.input
    did, address, pass_id = fields.get("userDid"), fields.get("address"), fields.get("passId")
    client = addresses.client_at(address) if address else None
    await pulls.reset(captain, did=did, client=client, pass_id=pass_id, everyone=fields.get("all", False))
    return {"reset": True}


@methods("issuePullPass")
async def issue_pull_pass(call: Call, passes: Passes, clock: Clock) -> Output:
    captain, fields = await call.captain(), call.input
    issued, token = await passes.issue(captain, fields.get("label", ""), fields["allowance"], call.expiry)
    return {"pass": issued.to_json(clock.now()), "token": token}


@methods("listPullPasses")
async def list_pull_passes(call: Call, passes: Passes, clock: Clock) -> Output:
    await call.captain()
    page = await passes.page(call.cursor, call.input["limit"], call.input.get("search", ""))
    now = clock.now()
    return without_none(
        passes=[each.to_json(now) for each in page], cursor=call.next_cursor(page, lambda each: each.id)
    )


@methods("revokePullPass")
async def revoke_pull_pass(call: Call, passes: Passes, clock: Clock) -> Output:
    revoked = await passes.revoke(await call.captain(), call.input["id"])
    return {"pass": revoked.to_json(clock.now())}
