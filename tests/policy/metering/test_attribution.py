"""Which partner a repository belongs to."""

import asyncio

from hold.base.clock import DAY, HOUR
from tests.policy.metering.helpers import ALL_TIME, attributed, download
from tests.support.callers import Image, refusal
from tests.support.engines import on_sqlite
from tests.support.quota import over_quota, override

LAYER = b"l" * 100


async def test_only_an_empty_repository_with_no_partner_is_attributed(hold, clock):
    user = await hold.member()
    await user.push(LAYER, repository="empty", partner="acme")
    await user.push(b"x", repository="has-data")
    await user.push(b"y", repository="has-data", partner="acme")
    await user.push(b"z" * 10, repository="empty", partner="rival")
    await download(hold.anonymous, user, LAYER)
    clock.advance(HOUR)

    report = await hold.operator.call(
        "getAttributionReport", partner="acme", start="2030-01-01", end="2030-01-02"
    )
    figures = {"byteHours": 110, "egressBytes": 100}
    assert report["repositories"] == [{"userDid": user.did, "repository": "empty", **figures}]
    assert figures.items() <= report.items()
    assert await attributed(hold, "rival") == {}


async def test_the_first_partner_keeps_a_repository_that_was_emptied(hold, clock):
    user = await hold.member()
    await user.delete(await user.push(b"first", partner="acme"))
    await user.push(LAYER, partner="rival")
    clock.advance(HOUR)
    assert (await attributed(hold), await attributed(hold, "rival")) == ({"app": (100, 0)}, {})


async def test_a_partner_gets_nothing_from_before_its_push(hold, clock):
    user = await hold.member()
    earlier = await user.push(LAYER)
    clock.advance(DAY + HOUR)
    await download(user, user, LAYER)
    await user.delete(earlier)
    await user.push(b"seven b", partner="acme")
    await download(user, user, b"seven b")
    clock.advance(2 * HOUR)

    assert await attributed(hold) == await attributed(hold, start="2030-01-02") == {"app": (14, 7)}
    assert await attributed(hold, end="2030-01-02") == {}


async def test_of_two_racing_partners_exactly_one_wins(hold):
    user, images = await hold.member(), {"acme": Image.of(b"a"), "rival": Image.of(b"r")}
    for image in images.values():
        await user.upload_missing(image)
    names = [f"app{number}" for number in range(10)]

    await asyncio.gather(
        *(user.notify(image, name, partner=partner) for name in names for partner, image in images.items())
    )
    assert sorted([*await attributed(hold), *await attributed(hold, "rival")]) == names
    assert len((await user.call("listAuditLog", action="repository.attributed"))["entries"]) == 10


@on_sqlite
async def test_an_unknown_partner_is_a_warning_and_a_refused_push_attributes_nothing(hold):
    user, image = await hold.member(), Image.of(LAYER)
    await user.upload_missing(image)
    for number, partner in enumerate(("ACME", "'; --", "x" * 5000)):
        [warning] = (await user.notify(image, f"app{number}", partner=partner))["warnings"]
        assert "there is no partner" in warning
    await override(hold, user, 100)
    await over_quota(user.push(b"more", repository="refused", partner="acme"))

    await hold.operator.call("putPartner", id="ACME")
    assert await attributed(hold) == await attributed(hold, "ACME") == {}


async def test_only_the_captain_manages_partners(hold):
    captain, admin = hold.operator, await hold.member(permissions=["crew:admin"])
    await captain.push(LAYER, partner="acme")
    await captain.call("putPartner", id="acme", name="Acme Builds")
    assert (await captain.call("putPartner", id="acme"))["name"] == "Acme Builds"
    first = await captain.call("listPartners", limit=1)
    rest = await captain.call("listPartners", cursor=first["cursor"])
    listed = [(each["id"], each["repositories"]) for each in first["partners"] + rest["partners"]]
    assert listed == [("acme", 1), ("rival", 0)]
    assert (await captain.call("listPartners", search="BUILD"))["partners"] == first["partners"]

    for method, fields in (
        ("putPartner", {"id": "mine"}),
        ("listPartners", {}),
        ("getAttributionReport", {"partner": "acme", **ALL_TIME}),
    ):
        assert (await admin.refused(method, **fields)).status == 403
        assert (await refusal(captain.send(method, fields, lxm=None))).status == 401
    for partner in ("", "=cmd", "two words", "x" * 129):
        assert (await captain.refused("putPartner", id=partner)).kind == (400, "InvalidPartner")
    assert (
        await captain.refused("getAttributionReport", partner="none", **ALL_TIME)
    ).error == "PartnerNotFound"
