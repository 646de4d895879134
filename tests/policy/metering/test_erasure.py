import json

from hold.base.clock import DAY
from tests.ops.helpers import contents
from tests.policy.metering.helpers import download
from tests.support.alerts import audited
from tests.support.quota import push_bytes

JANUARY = {"start": "2030-01-01", "end": "2030-02-01"}


async def test_erasure_leaves_the_totals_of_closed_months_without_the_did_and_is_audited(hold, clock):
    await hold.operator.call("putPartner", id="acme")
    user = await hold.member()
    for repository, partner in (("secret-project", "acme"), ("secret-too", None)):
        image = await push_bytes(user, 1000, repository=repository, partner=partner)
        await download(hold.operator, user, image.layers[0])
    clock.advance(40 * DAY)

    async def reports():
        by_partner = await hold.operator.call("getAttributionReport", partner="acme", **JANUARY)
        return by_partner, await hold.operator.call("getUsageReport", **JANUARY)

    await user.call("deleteUserData")

    found = await reports()
    assert [(each["byteHours"], each["egressBytes"]) for each in found] == [
        (744_000, 1000),
        (1_488_000, 2000),
    ]
    metered = [
        rows
        for table, rows in (await contents(hold.settings)).items()
        if "meter" in table or "attrib" in table
    ]
    for text in (json.dumps(found), repr(metered)):
        assert user.did not in text and "secret" not in text
    [entry] = await audited(hold, "account.erased")
    assert user.did not in json.dumps(entry)
    march = await hold.operator.call("getUsageReport", start="2030-03-01", end="2030-04-01")
    assert march["byteHours"] == 0
