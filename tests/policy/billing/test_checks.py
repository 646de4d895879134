import asyncio

import pytest

from hold.backends.blob_stores.disk import DiskStore
from hold.base.digest import digest_of
from hold.base.errors import Unavailable
from hold.policy.billing.worker import POLL
from tests.policy.billing.helpers import audited, balance, buy, funded, ledger, replica_of, spend
from tests.support.callers import Caller, refusal
from tests.support.engines import on_postgres, on_sqlite
from tests.support.harness import eventually

REFUNDED_ONCE = [("granted", 20), ("spent", -20), ("refunded", 20)]


async def last_check(user, state):
    async def reached():
        purchase = (await user.call("listPurchases"))["purchases"][0]
        if purchase["state"] == state:
            return purchase
        user.target.clock.advance(POLL)
        return None

    return await eventually(reached)


async def owner_of_an_image(hold):
    user = await funded(hold, 20)
    user.image = await user.push(user.did.encode())
    return user


@pytest.fixture
def slow_disk(monkeypatch):
    """Reads wait until this event is set."""
    ready, read = asyncio.Event(), DiskStore.read

    async def waiting_read(store, digest):
        await ready.wait()
        async for chunk in read(store, digest):
            yield chunk

    monkeypatch.setattr(DiskStore, "read", waiting_read)
    return ready


async def test_a_check_names_the_users_damaged_blobs_and_is_charged(manual):
    user, other = await funded(manual, 20), await manual.member()
    await user.push(b"sound", b"rotten", b"lost", config=b"{}")
    await other.push(b"not theirs")
    path = manual.app.store.path
    for data in (b"rotten", b"not theirs"):
        path(digest_of(data)).unlink()
        path(digest_of(data)).write_bytes(data.upper())
    path(digest_of(b"lost")).unlink()

    assert (await spend(user, "check"))["purchase"]["state"] == "queued"
    report = (await last_check(user, "done"))["report"]
    assert (report["blobs"], report["bytes"], report["damaged"]) == (4, 17, 2)
    problems = {each["digest"]: each["problem"] for each in report["problems"]}
    assert problems == {digest_of(b"rotten"): "corrupt", digest_of(b"lost"): "missing"}
    assert await balance(user) == 0


@on_sqlite
async def test_an_image_deleted_during_the_check_is_not_damage(manual, slow_disk):
    user = await owner_of_an_image(manual)
    await spend(user, "check")
    await last_check(user, "running")
    assert (await refusal(spend(user, "check"))).error == "CheckUnderWay"
    await user.delete(user.image)
    assert (await manual.gc(reconcile=False))["deletedBlobs"] == 2
    slow_disk.set()
    assert (await last_check(user, "done"))["report"]["damaged"] == 0


@on_sqlite
async def test_a_storage_outage_refunds_the_check_and_leaves_its_credits_unspent(
    hold, stripe, user, monkeypatch
):
    async def failing_read(*_):
        raise Unavailable("StorageUnavailable", "the disk is gone")
        yield

    await user.push(b"layer")
    await buy(stripe, user, "credits", "small")
    monkeypatch.setattr(DiskStore, "read", failing_read)
    await spend(user, "check", "key")
    assert "storage" in (await last_check(user, "refunded"))["reason"]
    assert (await spend(user, "check", "key"))["balance"] == 550
    stripe.refund(stripe.last("charge"))
    await stripe.deliver(hold)
    assert await balance(user) == 0


async def test_a_restart_refunds_the_running_check_once_and_runs_the_queued_one(manual, slow_disk):
    running, queued = await owner_of_an_image(manual), await owner_of_an_image(manual)
    await spend(running, "check")
    await last_check(running, "running")
    await spend(queued, "check")
    await manual.stop()
    slow_disk.set()
    await manual.start()
    await last_check(queued, "done")
    await manual.restart()
    await spend(running, "check")
    await last_check(running, "done")
    assert await ledger(running) == [*REFUNDED_ONCE, ("spent", -20)]
    assert (await balance(queued), len(await audited(manual, "billing.check_refunded"))) == (0, 1)


@on_postgres
async def test_a_replica_refunds_only_the_check_of_one_that_has_stopped(manual, slow_disk):
    user = await owner_of_an_image(manual)
    await spend(user, "check")
    await last_check(user, "running")
    other = await replica_of(manual).start()
    try:
        elsewhere = Caller(other, user.key)
        for _ in range(5):
            manual.clock.advance(POLL)
            assert await balance(elsewhere) == 0
        await manual.stop()
        await last_check(elsewhere, "refunded")
        assert await ledger(elsewhere) == REFUNDED_ONCE
    finally:
        await other.stop()
