"""Byte-hours and downloaded bytes."""

import asyncio

from hold.backends.db import optional
from hold.backends.db.base import database_fault
from hold.base.clock import DAY, HOUR, MINUTE
from hold.base.digest import digest_of
from hold.records.ledger.recount import recount_user
from tests.policy.metering.helpers import ALL_TIME, download, usage
from tests.support.callers import refusal
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import over_quota, override

BASE, EXTRA = b"b" * 1000, b"e" * 60


async def test_byte_hours_run_from_the_push_to_the_delete(hold, clock):
    user = await hold.member()
    clock.advance(23 * HOUR + 30 * MINUTE)
    image = await user.push(BASE)
    clock.advance(2 * HOUR)
    assert await usage(user) == {"app": (2000, 0)}, "a period that has not ended counts until now"

    await user.delete(image)
    clock.advance(10 * DAY)
    assert await usage(user) == {"app": (2000, 0)}
    assert await usage(user, end="2030-01-02") == {"app": (500, 0)}
    assert await usage(user, start="2030-01-02") == {"app": (1500, 0)}
    assert await usage(user, start="2030-01-03") == {}
    assert await usage(user, start="2030-01-02", end="2030-01-02") == {}


async def test_a_shared_layer_is_booked_to_the_oldest_repository_that_holds_it(hold, clock):
    user, other = await hold.member(), await hold.member()
    oldest = await user.push(BASE, repository="z-old")
    image = await user.push(BASE, EXTRA, repository="a-new")
    await other.push(BASE)
    await download(hold.anonymous, user, BASE)
    clock.advance(HOUR)
    assert await usage(user) == {"z-old": (1000, 1000), "a-new": (60, 0)}

    await download(hold.anonymous, user, BASE, repository="a-new")
    await download(hold.anonymous, user, image.config, repository="z-old")
    await user.delete(oldest)
    clock.advance(HOUR)
    assert await usage(user) == {"z-old": (1000, 1000), "a-new": (60 + 1060, 1040)}
    assert await usage(other) == {"app": (2000, 0)}


async def test_terabytes_do_not_overflow(hold, clock):
    user, size = await hold.member(), 2**42 + 1
    digest = await user.upload(BASE)
    async with hold.app.db.write() as tx:
        await tx.run("UPDATE blobs SET size = $2 WHERE digest = $1", digest, size)
    clock.advance(DAY - HOUR)
    push = {"userDid": user.did, "repository": "app", "manifestDigest": digest_of(b"manifest")}
    await user.call("notifyManifest", **push, manifest={"layers": [{"digest": digest, "size": size}]})
    clock.advance(30 * DAY)
    assert await usage(user) == {"app": (size * 30 * 24, 0)}


async def test_each_get_url_is_metered_and_none_is_a_commit(hold):
    user, stranger = await hold.member(), hold.stranger()
    await user.push(BASE)
    head = await hold.head()

    await asyncio.gather(*(download(caller, user, BASE) for caller in (hold.anonymous, user, stranger) * 4))
    await download(stranger, user, BASE, method="HEAD")
    await refusal(download(stranger, user, b"absent"))
    await user.upload(unused := b"u" * 1000)
    await download(stranger, user, unused)
    await hold.restart()

    report = await hold.operator.call("getUsageReport", **ALL_TIME)
    assert {each.get("userDid"): each["egressBytes"] for each in report["users"]} == {
        user.did: 12000,
        None: 1000,
    }
    assert report["egressBytes"] == 13000
    assert await hold.head() == head


async def test_downloads_are_a_monthly_quota_of_the_caller(hold, clock):
    owner, reader = await hold.member(), await hold.member()
    await owner.push(BASE)
    await override(hold, reader, 3000, resource="downloads")
    clock.advance(31 * DAY - 1)

    tries = await asyncio.gather(*(download(reader, owner, BASE) for _ in range(8)), return_exceptions=True)
    assert sum(isinstance(outcome, dict) for outcome in tries) == 3
    body = await over_quota(download(reader, owner, BASE))
    assert (body["resource"], body["used"], body["impact"], body["limit"]) == ("downloads", 3000, 1000, 3000)
    explained = (await reader.call("explainQuota"))["limits"]
    assert [each["used"] for each in explained if each["resource"] == "downloads"] == [3000]
    await download(reader, owner, BASE, method="HEAD")
    await download(owner, owner, BASE)
    assert await usage(owner, start="2030-01-31") == {"app": (23999, 4000)}

    clock.advance(1)
    await download(reader, owner, BASE)


@on_sqlite
async def test_a_soft_download_limit_warns(hold):
    await hold.restart(quota={"mode": "soft", "limits": {"downloads": 1000}})
    user = await hold.member()
    await user.push(BASE)
    assert "warnings" not in await download(user, user, BASE)
    assert "downloads" in (await download(user, user, BASE))["warnings"][0]


@on_sqlite
async def test_a_download_over_quota_costs_no_pull(hold):
    await hold.restart(quota={"limits": {"downloads": 0}}, pulls={"policy": "reject"})
    user = await hold.member()
    await over_quota(download(user, user, (await user.push(BASE)).config))
    assert (await user.call("getPullStatus"))["used"] == 0


@on_sqlite
async def test_downloads_go_on_when_the_database_cannot_be_written(hold, monkeypatch):
    user, capped = await hold.member(), await hold.member()
    await user.push(BASE)
    await override(hold, capped, 5000, resource="downloads")

    async def full_disk():
        raise database_fault("the disk is full")

    monkeypatch.setattr(hold.app.db, "_begin", full_disk)
    assert await hold.anonymous.download(digest_of(BASE), user.did) == BASE
    assert (await refusal(download(capped, user, BASE))).status == 503


@on_sqlite
async def test_a_download_does_not_wait_for_a_locked_database_and_is_metered_later(hold, monkeypatch):
    monkeypatch.setattr(optional, "_PATIENCE_SECONDS", 0.01)
    user = await hold.member()
    await user.push(BASE)
    async with hold.app.db.write():
        assert await user.download(digest_of(BASE)) == BASE
    await eventually(lambda: hold.app.download_meter.this_month(hold.app.db, user.did))


async def test_the_meter_follows_a_rebuild_and_a_recount(hold, clock):
    user = await hold.member()
    await user.push(BASE)
    clock.advance(HOUR)
    async with hold.app.db.write() as tx:
        await tx.run("DELETE FROM metered_storage")  # as on a hold that has just been imported
        await recount_user(tx, user.did)
        await hold.app.after_rebuild(tx)
        await hold.app.after_rebuild(tx)
    clock.advance(HOUR)
    assert await usage(user) == {"app": (1000, 0)}

    async with hold.app.db.write() as tx:
        await tx.run("UPDATE repositories SET booked = 7")
        await hold.app.after_rebuild(tx)
    await hold.gc()
    clock.advance(HOUR)
    assert await usage(user) == {"app": (2000, 0)}


async def test_deleting_ones_data_keeps_only_this_months_downloads(hold, clock):
    user = await hold.member()
    await user.push(BASE, partner="acme")
    await download(user, user, BASE)
    clock.advance(HOUR)

    async def exported():
        return (await user.call("exportUserData"))["privateData"]["metering"]

    day = [{"repository": "app", "date": "2030-01-01", "bytes": 1000}]
    month = [{"month": "2030-01", "bytes": 1000}]
    attribution = {"repository": "app", "partner": "acme", "attributedAt": "2030-01-01T00:00:00.000Z"}
    assert await exported() == {
        "storageChanges": day,
        "egress": day,
        "downloads": month,
        "attributions": [attribution],
    }
    assert "downloaded this month" in " ".join((await user.call("deleteUserData"))["kept"])
    assert await exported() == {"storageChanges": [], "egress": [], "downloads": month, "attributions": []}
    clock.advance(31 * DAY)
    await hold.app.scheduler.jobs["monthly-downloads"].run()
    assert (await exported())["downloads"] == []


@on_sqlite
async def test_who_may_read_a_report_and_for_which_periods(hold):
    user, admin = await hold.member(), await hold.member(permissions=["crew:admin"])
    await admin.call("getUsageReport", **ALL_TIME)
    for fields in ({}, {"userDid": admin.did}):
        assert (await user.refused("getUsageReport", **ALL_TIME, **fields)).status == 403

    for start, end, cause in (
        ("2030-02-01", "2030-01-01", "before start"),
        ("2030-02-30", "2030-03-01", "start: '2030-02-30' is not a date"),
        ("2030-01-01", "2030-01-02T12:00:00Z", "end: reports cover whole UTC days"),
        ("0001-01-01", "2030-01-01", "1970"),
    ):
        refused = await admin.refused("getUsageReport", start=start, end=end)
        assert refused.kind == (400, "InvalidPeriod")
        assert cause in refused.message
    assert (await admin.call("getUsageReport", start="2030-01-01T00:00:00Z", end="20300102"))[
        "end"
    ] == "2030-01-02"
