"""Partners and reports."""

from hold.base.text import without_none
from hold.policy.metering.partners import Partners
from hold.policy.metering.period import parse_period
from hold.policy.metering.reports import MeteringReports
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("putPartner")
async def put_partner(call: Call, partners: Partners) -> Output:
    partner = await partners.put(await call.captain(), call.input["id"], call.input.get("name"))
    return partner.to_json()


@methods("listPartners")
async def list_partners(call: Call, partners: Partners) -> Output:
    await call.captain()
    page = await partners.page(call.cursor, call.input["limit"], call.input.get("search", ""))
    return without_none(
        partners=[partner.to_json() for partner in page],
        cursor=call.next_cursor(page, lambda partner: partner.id),
    )


@methods("getAttributionReport")
async def get_attribution_report(call: Call, reports: MeteringReports) -> Output:
    await call.captain()
    period = parse_period(call.input["start"], call.input["end"])
    return await reports.attribution(call.input["partner"], period)


@methods("getUsageReport")
async def get_usage_report(call: Call, reports: MeteringReports) -> Output:
    user = call.input.get("userDid")
    await (call.target_user(user) if user else call.admin())
    return await reports.usage(parse_period(call.input["start"], call.input["end"]), user)
