"""What counts as a pull, for whom, and what happens past the limit."""

import asyncio

import pytest

from hold.base.clock import HOUR, SECOND
from hold.policy.pulls.packs import add_pulls
from hold.protocol.repo.keys import PrivateKey
from tests.policy.pulls.helpers import PROXIED, every_counter, issue_pass, pull, served
from tests.support.callers import Caller, descriptor, refusal
from tests.support.engines import on_sqlite
from tests.support.harness import eventually


@on_sqlite
async def test_pulls_are_not_limited_by_default(start_hold):
    hold = await start_hold(server={"public": True}, pulls={"anonymous": 1})
    hold.image = await hold.operator.push(b"layer")

    assert await served(hold.anonymous, 3) == 3
    assert "ratelimit-limit" not in (await pull(hold.anonymous)).headers
    assert "limit" not in await hold.anonymous.call("getPullStatus")


@on_sqlite
async def test_the_default_limits_by_who_is_pulling(limited):
    tiers = {"free": "1GB", "paid": {"quota": "1GB", "unlimited_pulls": True}}
    hold = await limited(settings={"quota": {"tiers": tiers, "defaults": {"new_crew_tier": "free"}}})

    assert (await pull(hold.anonymous)).headers["ratelimit-limit"] == "100;w=21600"
    assert await served(hold.anonymous, 100) == 99
    assert await served(Caller(hold, PrivateKey.generate()), 1) == 0, "a key that is not crew is anonymous"
    assert await served(hold.stranger(), 201) == 200
    assert (await pull(await hold.member())).headers["ratelimit-remaining"] == "199;w=21600"
    await hold.restart(pulls={"authenticated": 0})
    for caller in (hold.operator, await hold.member(tier="paid")):
        reply = await pull(caller)
        assert reply.status == 200
        assert "ratelimit-limit" not in reply.headers
    assert await served(await hold.member(), 1) == 0


async def test_only_a_get_of_a_config_is_a_pull(limited):
    hold = await limited(anonymous=2)
    anonymous, other = hold.anonymous, await hold.member()
    await other.push(b"theirs", config=b"layer")

    for options in ({"blob": b"layer"}, {"method": "HEAD"}, {"verb": "HEAD"}):
        assert await served(anonymous, 3, **options) == 3
    assert (await pull(anonymous, blob=b"absent")).status == 404
    assert (await anonymous.call("getPullStatus"))["remaining"] == 2

    assert await served(anonymous, 3, did=other.did) == 2, "naming another owner is no way round"
    assert await served(anonymous, 1) == 0
    assert await served(anonymous, 1, blob=b"layer") == 1


async def test_a_later_reference_to_a_config_does_not_make_it_free(limited):
    hold = await limited(anonymous=1)
    writer = await hold.member()
    older = await writer.push(b"older")
    hold.image = await hold.operator.push(b"layer", config=b'{"name": "chart"}')
    assert await served(hold.anonymous, 1) == 1
    config = descriptor(hold.image.config)
    await writer.call("createLayerRecord", userDid=writer.did, manifest=writer.uri(older.digest), **config)
    await writer.notify(older, manifestDigest=config["digest"])
    assert await served(hold.anonymous, 1, did=writer.did) == 0


@every_counter
async def test_the_window_runs_from_the_first_pull(limited, clock):
    hold = await limited(anonymous=2)
    assert (await pull(hold.anonymous)).headers["ratelimit-remaining"] == "1;w=21600"
    clock.advance(HOUR)
    assert (await pull(hold.anonymous)).headers["ratelimit-remaining"] == "0;w=21600"

    status, headers, body = await pull(hold.anonymous)
    assert (status, body["error"], headers["Retry-After"]) == (429, "RateLimitExceeded", str(5 * 3600))
    assert (headers["ratelimit-limit"], headers["ratelimit-remaining"]) == ("2;w=21600", "0;w=21600")
    assert "2 pulls in 6h for an anonymous address" in body["message"]
    assert "url" not in body

    clock.advance(5 * HOUR - 1)
    assert (await pull(hold.anonymous)).headers["Retry-After"] == "1"
    clock.advance(1)
    assert (await hold.anonymous.call("getPullStatus"))["used"] == 0
    assert await served(hold.anonymous, 3) == 2


@every_counter
async def test_concurrent_pulls_never_pass_the_limit_and_a_restart_forgets_none(limited):
    hold = await limited(anonymous=25)
    assert await served(hold.anonymous, 10) == 10
    await hold.restart()
    assert await served(hold.anonymous, 60) == 15


@pytest.mark.parametrize(("engine", "counters"), [("postgres", "sql"), ("postgres", "redis")], indirect=True)
async def test_limits_packs_and_revocations_hold_across_replicas(limited, replica_of):
    first = await limited(anonymous=15, authenticated=5)
    second = await replica_of(first)
    user = await first.member()
    async with first.app.db.write() as tx:
        await add_pulls(tx, user.did, 7)

    assert sum(await asyncio.gather(served(first.anonymous, 20), served(second.anonymous, 20))) == 15
    assert sum(await asyncio.gather(served(user, 15), served(Caller(second, user.key), 15))) == 12

    pass_id, token = await issue_pass(first, 50)
    assert await served(second.anonymous, 1, token=token) == 1
    await first.operator.call("revokePullPass", id=pass_id)
    assert (await pull(second.anonymous, token=token)).body["error"] == "RevokedPass"


async def test_a_pack_is_spent_only_after_the_allowance(limited, clock):
    hold = await limited(authenticated=2)
    user = await hold.member()
    async with hold.app.db.write() as tx:
        await add_pulls(tx, user.did, 1)
        await add_pulls(tx, user.did, 2)

    assert await served(user, 3) == 3
    assert (await user.call("getPullStatus"))["extra"] == 2
    clock.advance(6 * HOUR)
    assert await served(user, 8) == 4
    assert (await user.call("getPullStatus"))["extra"] == 0


@every_counter
async def test_owners_read_their_counters_and_the_captain_resets_them(limited):
    hold = await limited(anonymous=1, authenticated=1, settings=PROXIED)
    user, admin = await hold.member(), await hold.member(permissions=["crew:admin"])
    pass_id, token = await issue_pass(hold, 1)

    async def who_may_pull():
        tries = {
            "user": served(user, 1),
            "v4": served(hold.anonymous, 1, via="192.0.2.1"),
            "v6": served(hold.anonymous, 1, via="2001:db8::1"),
            "pass": served(hold.anonymous, 1, token=token),
        }
        return {name for name, attempt in tries.items() if await attempt}

    assert await who_may_pull() == {"user", "v4", "v6", "pass"}
    status = await user.call("getPullStatus")
    assert status == await admin.call("getPullStatus", userDid=user.did)
    assert (status["used"], status["remaining"], status["resetsAt"]) == (1, 0, "2030-01-15T18:00:00.000Z")
    assert (await user.refused("getPullStatus", userDid=admin.did)).status == 403
    assert (await admin.refused("resetPulls", userDid=user.did)).status == 403

    for fields, reset in (
        ({"userDid": user.did}, {"user"}),
        ({"address": "192.0.2.1"}, {"v4"}),
        ({"address": "2001:db8::ffff"}, {"v6"}),
        ({"passId": pass_id}, {"pass"}),
        ({"all": True}, {"user", "v4", "v6", "pass"}),
    ):
        await hold.operator.call("resetPulls", **fields)
        assert await who_may_pull() == reset
    entries = (await hold.operator.call("listAuditLog", action="pulls.reset"))["entries"]
    assert [entry["detail"]["target"] for entry in entries] == ["all", pass_id, *["an address"] * 2, user.did]


@on_sqlite
async def test_a_reset_names_exactly_one_known_counter(limited):
    hold = await limited()
    for fields, error in (
        ({}, "InvalidRequest"),
        ({"all": True, "address": "192.0.2.1"}, "InvalidRequest"),
        ({"address": "example.com"}, "InvalidAddress"),
        ({"passId": "none"}, "PassNotFound"),
    ):
        assert (await hold.operator.refused("resetPulls", **fields)).kind == (400, error)
    assert (await refusal(hold.operator.send("resetPulls", {"all": True}, lxm=None))).status == 401


async def test_addresses_are_stored_as_salted_hashes_that_expire(limited, clock):
    hold = await limited(settings=PROXIED)
    for number in range(20):
        await pull(hold.anonymous, via=f"192.0.2.{number}")

    def keys():
        return hold.app.db.column("SELECT client FROM pull_counters")

    stored = await keys()
    assert len(stored) == 20
    assert not any("192.0" in key for key in stored)

    async def all_gone():
        clock.advance(HOUR)
        return not await keys()

    await eventually(all_gone)
    hold.app.pulls._salt = b"another hold's"
    await pull(hold.anonymous, via="192.0.2.0")
    assert set(await keys()).isdisjoint(stored)


@on_sqlite
async def test_deleting_ones_data_does_not_reset_the_counter(limited, clock):
    hold = await limited(authenticated=1)
    user = hold.stranger()
    await pull(user)
    clock.advance(SECOND)

    assert (await user.call("exportUserData"))["privateData"]["pulls"]["used"] == 1
    assert "The count of your pulls" in " ".join((await user.call("deleteUserData"))["kept"])
    assert await served(user, 1) == 0
