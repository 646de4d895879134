"""Work that must not grow with an account. It is counted in steps of SQLite's virtual machine, or in memory."""

import json
import random
import threading
import tracemalloc
from collections import Counter
from contextlib import contextmanager

import aiohttp
import pytest

from hold.base.digest import digest_of
from hold.ops.check import check
from hold.policy.quota.pools import miscounted_pools
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.quota import MIB, over_quota, override

MANY = 20_000
FIRST_ID = 1_000_000


@pytest.fixture
async def hold(start_hold):
    return await start_hold(gc={"enabled": False}, quota={"default_limit": MIB})


@contextmanager
def counting_steps(hold):
    """Those of the writer and of look-ups: `loop` on the event loop, and `all` on any thread."""
    steps, connections = Counter(), (hold.app.db._connection, hold.app.db._reader)

    def count():
        steps["all"] += 100
        steps["loop"] += 100 * (threading.current_thread() is threading.main_thread())

    for connection in connections:
        connection.set_progress_handler(count, 100)
    try:
        yield steps
    finally:
        for connection in connections:
            connection.set_progress_handler(None, 0)


async def give_claims(hold, user, state, size):
    numbers = range(FIRST_ID, FIRST_ID + MANY)
    async with hold.app.db.write() as tx:
        await tx.run_many(
            "INSERT INTO digests (id, digest) VALUES ($1, $2)", [(n, digest_of(b"%d" % n)) for n in numbers]
        )
        await tx.run_many(
            "INSERT INTO claims (user_did, digest_id, size, state, at) VALUES ($1, $2, $3, $4, 0)",
            [(user.did, number, size, state) for number in numbers],
        )
    await hold.app.scheduler.jobs["claim-totals"].run()


async def give_holdings(hold, user):
    async with hold.app.db.write() as tx:
        await tx.run_many(
            "INSERT INTO holdings (user_did, digest_id, repository, size, manifests) VALUES ($1, $2, 'app', 1, 1)",
            [(user.did, FIRST_ID + number) for number in range(MANY)],
        )


@on_sqlite
async def test_joining_or_leaving_a_pool_reads_only_that_members_layers_and_off_the_loop(hold):
    large, small = await hold.member(), await hold.member()
    await give_holdings(hold, large)
    await small.push(b"seven b")

    with counting_steps(hold) as steps:
        await hold.operator.call("putPool", name="team", members=[large.did])
    assert steps["loop"] < MANY < steps["all"]

    for members, used in (([large.did, small.did], MANY + 7), ([large.did], MANY)):
        with counting_steps(hold) as steps:
            await hold.operator.call("putPool", name="team", members=members)
        assert steps["all"] < MANY
        assert await hold.app.db.value("SELECT used FROM pools") == used


async def test_a_pool_stays_exact_as_members_with_shared_layers_come_and_go(hold):
    rng, layers = random.Random(1), [bytes([n]) * 2**n for n in range(8)]
    has = {await hold.member(): rng.sample(layers, 3) for _ in range(5)}
    for number, (user, own) in enumerate(has.items()):
        await user.push(*own, config=layers[number])  # Another's layer as a config is not a layer of theirs.
        await user.push(own[0], repository="other")
    for _ in range(15):
        members = rng.sample(list(has), rng.randrange(6))
        await hold.operator.call("putPool", name="team", members=[user.did for user in members])
        expected = sum(map(len, {layer for user in members for layer in has[user]}))
        assert await hold.app.db.value("SELECT used FROM pools") == expected
    assert await miscounted_pools(hold.app.db) == []


@on_sqlite
async def test_a_push_does_not_read_the_released_claims(hold):
    user = await hold.member()
    await give_claims(hold, user, "released", 1)
    shared = await hold.operator.push(b"someone else's")
    with counting_steps(hold) as steps:
        await user.push(b"new", *shared.layers)
    assert steps["all"] < MANY


@on_sqlite
@pytest.mark.parametrize("state", ["released", "pending"])
async def test_at_the_limit_the_claims_are_summed_off_the_loop(hold, state):
    user = await hold.member()
    await give_claims(hold, user, state, 1000)
    with counting_steps(hold) as steps:
        await over_quota(user.upload(b"new"))
    assert steps["loop"] < 2 * MANY


async def test_a_wrong_total_refuses_nothing_and_is_found_and_mended(hold):
    user = await hold.member()
    await user.delete(await user.push(b"layer"))
    await user.upload(b"given up")
    await user.call("releasePending")
    assert (await check(hold.settings, hold.clock)).counts == {}

    async with hold.app.db.write() as tx:
        await tx.run("UPDATE claim_totals SET bytes = bytes + $1", 100 * MIB)
    await user.push(b"still fits")
    assert (await check(hold.settings, hold.clock)).counts == {"total": 1}
    await hold.app.scheduler.jobs["claim-totals"].run()
    assert (await check(hold.settings, hold.clock)).counts == {}


@on_sqlite
async def test_reserving_a_part_does_not_load_the_earlier_ones(hold, monkeypatch):
    user = await hold.member()
    await override(hold, user, MIB)
    upload_id = (await user.call("initiateUpload", digest=Image.of().digest))["uploadId"]
    upload = await hold.app.uploads.find(upload_id, await hold.app.access.actor(hold.app.db, user.did))
    admission = hold.app.upload_sessions.admission
    await admission.reserve(upload, dict.fromkeys(range(1, 2001), 1))

    rows = []

    def keep(cursor, row):
        rows.append(row)
        return row

    monkeypatch.setattr(hold.app.db._connection, "row_factory", keep)
    await admission.reserve(upload, {2001: 1})
    assert len(rows) < 100
    assert (await user.quota())["pending"] == 2001


async def test_a_large_export_is_whole_and_never_in_memory(hold):
    user = await hold.member()
    await user.push(b"layer")
    await give_claims(hold, user, "released", 1)
    exported = await user.call("exportUserData")
    claims = exported["privateData"]["gc"]["claims"]
    assert len({claim["digest"] for claim in claims}) == MANY
    assert len(exported["layerRecords"]) == len(exported["manifestRecords"]) == 1

    tracemalloc.start()
    try:
        async with user.request("exportUserData") as response:
            size = sum([len(chunk) async for chunk in response.content.iter_any()])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert size == len(json.dumps(exported, separators=(",", ":")))
    assert peak < size


@on_sqlite
async def test_an_export_that_breaks_off_cannot_pass_for_whole(hold, monkeypatch):
    user = await hold.member()
    await give_claims(hold, user, "released", 1)

    async def failing(_):
        raise RuntimeError("a fault in the last section")
        yield

    async def export_user(sql, did):
        return failing(did)

    monkeypatch.setattr(type(hold.app.audit_log), "export_user", staticmethod(export_user))
    with pytest.raises(aiohttp.ClientPayloadError):
        await user.call("exportUserData")
    assert (await hold.operator.refused("exportUserData")).status == 500
