import asyncio
import base64
import hashlib

import pytest

from hold.protocol.repo.keys import PrivateKey
from tests.support.callers import Caller
from tests.support.engines import on_sqlite
from tests.support.needs import free_port
from tests.support.xrpc import TIERS, outcome, unchanged, values

READ, WRITE, ADMIN = "blob:read", "blob:write", "crew:admin"


@pytest.fixture
async def hold(start_hold):
    return await start_hold(registration={"allow_all_crew": True}, quota=TIERS)


async def crew_record(hold, user):
    return next((record for record in await values(hold, "crew") if record["member"] == user.did), None)


async def test_enrolling_writes_one_record_and_never_grants_admin(hold):
    user = hold.stranger()
    async with user.request("requestCrew", {"role": "cook", "permissions": [READ, WRITE, ADMIN]}) as response:
        status, created = response.status, await response.json()
    rkey = base64.b32encode(hashlib.sha256(user.did.encode()).digest()[:16]).decode().lower().rstrip("=")
    assert (status, created["status"]) == (201, "created")
    [listed] = [record for record in await hold.records("crew") if record["uri"].endswith(rkey)]
    assert (listed["uri"], listed["cid"]) == (created["uri"], created["cid"])
    assert (listed["value"]["role"], listed["value"]["permissions"]) == ("cook", [READ, WRITE])

    async with unchanged(hold), user.request("requestCrew", {"role": "other"}) as response:
        assert (response.status, await response.json()) == (200, created | {"status": "already_member"})


async def test_concurrent_enrolments_make_one_member(hold):
    user = hold.stranger()
    answers = await asyncio.gather(*(user.call("requestCrew") for _ in range(8)))
    assert sorted(answer["status"] for answer in answers) == ["already_member"] * 7 + ["created"]


@on_sqlite
async def test_keys_cannot_enrol_and_a_closed_hold_still_answers_its_members(hold):
    key, member = Caller(hold, PrivateKey.generate()), await hold.member()
    assert (await key.refused("requestCrew")).kind == (403, "RegistrationDisabled")
    await hold.restart(registration={"allow_all_crew": False})
    assert (await hold.stranger().refused("requestCrew")).kind == (403, "RegistrationDisabled")
    assert (await member.call("requestCrew"))["status"] == "already_member"


async def test_a_removed_member_is_out_at_once_and_until_put_back(hold):
    user = await hold.member(hold.stranger())
    image = await user.push(b"layer")
    assert await hold.operator.call("removeCrew", member=user.did) == {"removed": True}
    assert await hold.operator.call("removeCrew", member=user.did) == {"removed": False}

    assert (
        await outcome(user.upload(b"more")) == await outcome(user.exists(image.digest)) == (403, "Forbidden")
    )
    assert await user.used() == 5
    await user.call("deleteUserData")
    assert (await user.refused("requestCrew")).kind == (403, "RegistrationDisabled")
    await hold.member(user)
    await user.push(b"more")


@pytest.mark.parametrize(
    ("given", "permissions", "tier"),
    [
        ({"permissions": [READ]}, [READ], None),
        ({"tier": "small"}, [READ, WRITE], "small"),
        ({"tier": "large", "permissions": [WRITE, ADMIN]}, [READ, WRITE], None),
    ],
)
@on_sqlite
async def test_leaving_and_enrolling_again_sheds_privileges_but_no_restriction(
    hold, given, permissions, tier
):
    user = await hold.member(hold.stranger(), **given)
    for _ in range(2):
        assert (await user.call("deleteUserData"))["crewDeleted"]
        await user.call("requestCrew", permissions=[READ, WRITE])
        record = await crew_record(hold, user)
        assert (record["permissions"], record.get("tier")) == (permissions, tier)


@on_sqlite
async def test_a_tier_that_is_stricter_in_anything_outlives_leaving(start_hold):
    stricter = {
        "few": {"limits": {"repositories": 1}},
        "capped": {"limits": {"manifests": 9}},
        "hard": {"mode": "hard"},
    }
    laxer = {"many": {"limits": {"repositories": 9}}, "free": {"mode": "disabled"}, "same": {"mode": "soft"}}
    tiers = {name: {"quota": "1MB", **tier} for name, tier in (stricter | laxer).items()}
    quota = {"mode": "soft", "limits": {"repositories": 5}, "default_limit": "1MB", "tiers": tiers}
    hold = await start_hold(quota=quota, registration={"allow_all_crew": True})
    for name in tiers:
        user = await hold.member(hold.stranger(), tier=name)
        await user.call("deleteUserData")
        restriction = (await user.call("exportUserData"))["privateData"].get("crewRestriction")
        assert restriction == ({"permissions": [READ, WRITE], "tier": name} if name in stricter else None)
        await user.call("requestCrew")
        assert (await crew_record(hold, user)).get("tier") == (name if name in stricter else None)


async def test_asking_for_less_is_not_a_restriction_unless_an_admin_confirms_it(hold):
    modest, confirmed = hold.stranger(), hold.stranger()
    for user in (modest, confirmed):
        await user.call("requestCrew", permissions=[READ])
        assert (await crew_record(hold, user))["permissions"] == [READ]
    await hold.member(confirmed, permissions=[READ])

    for user, restricted, permissions in [(modest, False, [READ, WRITE]), (confirmed, True, [READ])]:
        kept = (await user.call("deleteUserData"))["kept"]
        assert any("restriction" in sentence for sentence in kept) == restricted
        await user.call("requestCrew")
        assert (await crew_record(hold, user))["permissions"] == permissions


@on_sqlite
async def test_only_the_captain_makes_or_changes_an_admin(hold):
    admin, peer = [await hold.member(permissions=[ADMIN]) for _ in range(2)]
    user = await hold.member()
    async with unchanged(hold):
        for attempt in (
            admin.call("putCrew", member=user.did, permissions=[ADMIN]),
            admin.call("putCrew", member=admin.did, tier="large"),
            admin.call("putCrew", member=hold.operator.did, permissions=[]),
            admin.call("removeCrew", member=peer.did),
            admin.call("removeCrew", member=hold.operator.did),
            hold.operator.call("removeCrew", member=hold.operator.did),
        ):
            assert await outcome(attempt) == (403, "Forbidden")
        assert (await admin.refused("putCrew", member=user.did, tier="huge")).kind == (400, "UnknownTier")
        refused = await admin.refused("putCrew", member=user.did, permissions=["blob:all"])
        assert refused.kind == (400, "UnknownPermission")
    assert (await admin.call("putCrew", member=user.did, tier="large"))["crew"]["tier"] == "large"


async def test_put_changes_only_the_fields_given_and_the_list_pages_and_searches(hold):
    user = await hold.member(role="100% Cook", permissions=[READ], tier="small")
    before = await crew_record(hold, user)
    async with unchanged(hold):
        await hold.member(user)
    await hold.member(user, tier="")
    assert await crew_record(hold, user) | {"tier": "small"} == before
    assert (await user.quota())["tier"] == "medium"

    other, call = await hold.member(role="1000 cook"), hold.operator.call
    assert [each["member"] for each in (await call("listCrew", search="0% COOK"))["crew"]] == [user.did]
    first = await call("listCrew", limit=2)
    rest = await call("listCrew", limit=2, cursor=first["cursor"])
    listed = [each["member"] for each in first["crew"] + rest["crew"]]
    assert listed == sorted([user.did, other.did, hold.operator.did])


async def test_a_new_captain_takes_over_and_the_former_one_becomes_a_member(hold):
    former, new = hold.stranger(), await hold.member(hold.stranger(), permissions=[READ], tier="small")
    await hold.restart(registration={"owner_did": former.did})
    await former.call("listCrew")
    await hold.restart(registration={"owner_did": new.did})

    assert (await values(hold, "captain"))[0]["owner"] == new.did
    assert (await crew_record(hold, new))["permissions"] == [READ, WRITE, ADMIN]
    assert (await crew_record(hold, former))["permissions"] == [READ, WRITE]
    assert "limit" not in await new.quota()
    assert (await former.quota())["tier"] == "medium"
    assert (await former.refused("listCrew")).kind == (403, "Forbidden")
    assert (await new.call("deleteUserData"))["crewDeleted"] is False
    await hold.operator.call("listCrew")


@pytest.mark.parametrize("method", ["requestCrew", "putCrew"])
async def test_a_refusal_at_the_crew_limit_alerts_the_operator(start_hold, method):
    hold = await start_hold(
        registration={"allow_all_crew": True},
        quota={"limits": {"crew": 0}},
        alerts={"webhook_url": f"http://127.0.0.1:{free_port()}", "webhook_secret": "s" * 32},
    )
    newcomer = hold.stranger()
    caller = newcomer if method == "requestCrew" else hold.operator

    assert (await caller.refused(method, member=newcomer.did)).kind == (403, "QuotaExceeded")

    [alert] = (await hold.operator.call("listAlerts"))["deliveries"]
    assert alert["kind"] == "quota.refused" and newcomer.did in alert["summary"]
    assert await crew_record(hold, newcomer) is None
