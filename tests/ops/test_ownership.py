"""A store has one owner. A restored or copied database deletes nothing, and stays quiet, until it is adopted."""

import asyncio
import shutil
import sqlite3
from contextlib import AsyncExitStack, closing
from unittest.mock import AsyncMock

import pytest

from hold.backends.db.connect import connect
from hold.base.clock import DAY, MINUTE
from hold.base.errors import SetupError, Unavailable
from hold.ops.backup import back_up
from hold.ops.doctor import diagnose
from hold.ops.restore import restore
from hold.ops.tables import declared_tables
from hold.records.ownership import service as ownership_service
from hold.settings import Settings
from tests.images.gc.helpers import blob
from tests.policy.alerts.helpers import raise_alert, subscribe
from tests.support.alerts import alerted
from tests.support.callers import Caller
from tests.support.engines import on_postgres, on_sqlite
from tests.support.harness import Harness, eventually, merged
from tests.support.needs import free_port
from tests.support.relay import INDIGO, Relay
from tests.support.stripe import StripeStandIn


@pytest.fixture
def config(config, tmp_path):
    """The store is outside the data directory, so that a copy of that directory shares it."""
    shared = {} if "storage" in config else {"storage": {"root_dir": str(tmp_path / "store")}}
    return merged(config, shared | {"database": {"did": "did:plc:" + "h" * 24}})


@pytest.fixture
async def duplicate(engine, tmp_path):
    """Makes a second database from a stopped or running hold, and returns its hold, not yet started."""
    async with AsyncExitStack() as stack:

        async def make(hold, how, **options):
            elsewhere = {"data_dir": str(tmp_path / "second"), "server": {"addr": f"127.0.0.1:{free_port()}"}}
            if engine:
                elsewhere["database"] = {"url": await stack.enter_async_context(engine.database())}
            second = Harness(merged(hold.config, elsewhere), hold.clock, hold.directory)
            stack.push_async_callback(second.stop)
            settings = Settings.model_validate(second.config)
            await back_up(hold.settings, hold.clock, tmp_path / "backup")
            if how == "restored" or engine:
                with (tmp_path / "backup").open("rb") as file:
                    second.restored = await restore(settings, hold.clock, file, **options)
            if how == "copied":
                await hold.stop()
                if engine:
                    await copy_rows(hold.settings, settings)
                else:
                    shutil.copytree(hold.settings.data_dir, settings.data_dir)
                await hold.start()
            return second

        yield make


async def copy_rows(source, target):
    """As pg_dump and pg_restore do."""
    async with connect(source) as original, connect(target) as copy, copy.write() as tx:
        for table in declared_tables().values():
            await table.copy(original, tx)


async def try_gc(hold):
    return await hold.operator.call("runGc", graceSeconds=0)


async def halted(hold):
    report = await try_gc(hold)
    assert (report["status"], report["deletedBlobs"]) == ("halted", 0)
    return report["reason"]


async def serving(hold):
    """With S3, a hold looks at its store in the background."""
    await hold.start()
    await eventually(lambda: hold.app.ownership.last_seen)
    return hold


async def has_blobs(hold, image):
    return image.blobs.keys() <= (await hold.stored()).keys()


@pytest.mark.parametrize("how", ["restored", "copied"])
async def test_a_drill_deletes_nothing_and_stops_the_live_hold_until_that_is_adopted(
    hold, storage, duplicate, how
):
    drill = await duplicate(hold, how)
    image = await (await hold.member()).push(blob())
    garbage = await hold.operator.upload(blob())
    await drill.start()
    for _ in range(2):
        await try_gc(drill)
        assert await has_blobs(hold, image)
    assert "hold gc adopt" in await halted(drill)
    assert "another database" in await halted(hold)

    await drill.stop()
    await hold.restart()
    assert "another database" in await halted(hold)
    assert (await hold.operator.call("adoptStorage"))["adopted"]
    await hold.gc()
    assert await has_blobs(hold, image) and garbage not in await hold.stored()


async def test_a_copy_is_known_for_one_even_if_the_original_never_starts_again(hold, storage, duplicate):
    copy = await duplicate(hold, "copied")
    await hold.stop()
    await serving(copy)
    await halted(copy)
    await copy.operator.call("adoptStorage")
    await copy.gc()


@on_sqlite
async def test_a_snapshot_of_the_disk_is_known_by_being_out_of_date(hold, storage):
    """A snapshot keeps the file's identity, as writing the old bytes back into the file does."""
    await hold.stop()
    snapshot = hold.settings.sqlite_path.read_bytes()
    await serving(hold)
    image = await (await hold.member()).push(blob())
    await hold.stop()
    hold.settings.sqlite_path.write_bytes(snapshot)
    await hold.start()
    assert "hold gc adopt" in await halted(hold)
    assert await has_blobs(hold, image)


@on_sqlite
async def test_a_snapshot_from_just_before_a_stop_is_out_of_date_too(hold):
    with closing(sqlite3.connect(hold.settings.sqlite_path)) as live:
        snapshot = live.serialize()
    await (await hold.member()).push(blob())
    await hold.stop()
    hold.settings.sqlite_path.write_bytes(snapshot)
    await hold.start()
    assert "hold gc adopt" in await halted(hold)


@on_sqlite
async def test_a_snapshot_that_takes_over_from_an_idle_hold_goes_quiet_as_well(hold, duplicate, monkeypatch):
    """As after pg_basebackup, the snapshot is in what looks like the same place, and has the latest lease."""
    twin = await duplicate(hold, "copied")
    with closing(sqlite3.connect(hold.settings.sqlite_path)) as live:
        (Settings.model_validate(twin.config).sqlite_path).write_bytes(live.serialize())
    monkeypatch.setattr(ownership_service, "is_copy", AsyncMock(return_value=False))
    await twin.start()
    await hold.app.ownership.renew()
    await hold.restart()
    for each in (hold, twin):
        assert not (await each.app.ownership.renew()).may_act_outside
        assert "real hold" in await halted(each)

    await twin.stop()
    await hold.operator.call("adoptStorage")
    await hold.gc()


@on_sqlite
async def test_a_copy_that_cannot_write_to_storage_asks_for_adoption_all_the_same(
    hold, duplicate, monkeypatch
):
    drill = await duplicate(hold, "restored")
    monkeypatch.setattr(
        type(hold.app.store), "write_note", AsyncMock(side_effect=Unavailable("StorageUnavailable", ""))
    )
    await drill.start()
    assert "hold gc adopt" in drill.app.ownership.last_seen.problem


@on_sqlite
async def test_a_restore_fails_if_it_cannot_adopt_as_asked(hold, duplicate, monkeypatch):
    monkeypatch.setattr(
        type(hold.app.store), "write_note", AsyncMock(side_effect=Unavailable("StorageUnavailable", ""))
    )
    with pytest.raises(SetupError, match="restored, but the storage was not adopted"):
        await duplicate(hold, "restored", adopt=True)


@on_sqlite
async def test_the_trash_is_not_emptied_while_its_blobs_would_stay(hold, duplicate):
    await hold.operator.delete(image := await hold.operator.push(blob()))
    await (await serving(await duplicate(hold, "restored"))).stop()
    assert (await hold.operator.refused("emptyTrash")).kind == (503, "NotAdopted")
    await hold.operator.call("adoptStorage")
    await hold.operator.call("emptyTrash")
    assert not image.blobs.keys() & (await hold.stored()).keys()


@on_sqlite
async def test_a_data_directory_that_is_renamed_still_owns_its_store(hold, tmp_path):
    await hold.stop()
    hold.settings.data_dir.rename(tmp_path / "renamed")
    await hold.start(data_dir=str(tmp_path / "renamed"))
    await hold.gc()


@on_postgres
async def test_replicas_are_one_owner(hold, storage):
    replica = Harness(hold.config, hold.clock, hold.directory)
    await replica.start(server={"addr": f"127.0.0.1:{free_port()}"})
    try:
        for _ in range(3):
            await hold.member()
            await asyncio.gather(hold.app.ownership.renew(), replica.app.ownership.renew())
            for each in (hold, replica):
                await each.gc()
    finally:
        await replica.stop()


async def test_a_restore_that_adopts_collects_at_once_and_the_former_owner_stops_both(
    hold, storage, duplicate
):
    await hold.operator.upload(blob())
    await hold.stop()
    restored = await duplicate(hold, "restored", adopt=True)
    assert restored.restored.warnings == []
    await restored.start()
    assert (await restored.gc())["deletedBlobs"] == 1

    await serving(hold)
    await halted(hold)
    assert "another database" in await halted(restored)


@on_sqlite
async def test_a_drill_that_goes_on_stops_the_live_hold_again_and_the_operator_is_told(
    start_hold, duplicate, hooks
):
    hold = await start_hold(alerts=hooks.settings)
    await serving(await duplicate(hold, "restored"))
    await hold.operator.call("adoptStorage")

    async def told():
        hold.clock.advance(MINUTE)
        return await alerted(hold, "storage.contested")

    assert await eventually(told) == ["operator"]
    await halted(hold)


@on_sqlite
async def test_a_drill_leaves_the_uploads_of_the_live_hold_alone(hold, storage, duplicate):
    member = await hold.member()
    upload = (await member.call("initiateUpload", digest="temp"))["uploadId"]
    drill = await serving(await duplicate(hold, "restored"))
    await Caller(drill, member.key).call("releasePending")
    drill.clock.advance(DAY - 1)
    await drill.app.uploads.sweep()
    await hold.app.upload_parts.write_part(await hold.app.uploads.find(upload, None), 1, chunks(b"x"), 1)


async def chunks(data):
    yield data


@on_sqlite
async def test_a_copy_reaches_no_relay_user_or_payment_service_until_it_is_adopted(hold, duplicate, hooks):
    member = await hold.member()
    await subscribe(member, hooks)
    drill = await duplicate(hold, "restored")
    await hold.stop()
    async with Relay(hold.clock) as relay, StripeStandIn(hold.clock) as stripe:
        await drill.start(server={"relays": [relay.url]}, alerts=hooks.settings, **stripe.settings())
        buyer, seen = Caller(drill, member.key), len(hooks.received)
        await raise_alert(drill, "For the user.", user=member)
        await raise_alert(drill, "For the operator.")
        assert "operator" in (await hooks.nth(seen + 1)).json["summary"]
        refused = await buyer.refused("createCheckout", kind="package", name="pro")
        assert "adopt" in (await drill.app.relays.request_crawl())[relay.url]
        head = await drill.head()
        async with drill.subscribe(headers={"User-Agent": INDIGO}):
            [line] = [each for each in await diagnose(drill.settings, drill.clock) if each.name == "relay"]
        assert "not been adopted" in line.message and await drill.head() == head
        assert (refused.error, relay.calls, len(hooks.received)) == ("NotAdopted", [], seen + 1)

        await drill.operator.call("adoptStorage")
        await buyer.call("createCheckout", kind="package", name="pro")
        await eventually(
            lambda: drill.clock.advance(1000) or (relay.crawls and len(hooks.received) == seen + 2)
        )


@on_sqlite
async def test_the_restore_and_the_doctor_ask_for_the_adoption(hold, duplicate):
    drill = await duplicate(hold, "restored")
    assert "hold gc adopt" in " ".join(drill.restored.warnings)

    async def diagnosis(of):
        return next(each for each in await diagnose(of.settings, of.clock) if each.name == "ownership")

    assert (await diagnosis(hold)).status == "ok"
    await drill.start()
    for each in (drill, hold):
        assert (await diagnosis(each)).status == "warning" and "hold gc adopt" in str(await diagnosis(each))
