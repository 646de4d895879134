"""Partners and reports."""

from hold.base.text import without_none
from hold.policy.metering.period import parse_period
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("putPartner")
async def put_partner(call: Call) -> Output:
    partner = await call.hold.partners.put(await call.captain(), call.input["id"], call.input.get("name"))
    return partner.to_json()


@methods("listPartners")
async def list_partners(call: Call) -> Output:
    await call.captain()
    page = await call.hold.partners.page(call.cursor, call.input["limit"], call.input.get("search", ""))
    return without_none(
        partners=[partner.to_json() for partner in page],
        cursor=call.next_cursor(page, lambda partner: partner.id),
    )


@methods("getAttributionReport")
async def get_attribution_report(call: Call) -> Output:
    await call.captain()
    period = parse_period(call.input["start"], call.input["end"])
    return await call.hold.reports.attribution(call.input["partner"], period)


@methods("getUsageReport")
async def get_usage_report(call: Call) -> Output:
    user = call.input.get("userDid")
    await (call.subject(user) if user else call.admin())
    return await call.hold.reports.usage(parse_period(call.input["start"], call.input["end"]), user)
