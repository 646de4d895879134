"""The guards around a run, its schedule, and its reports."""

import pytest

from hold.backends.blob_stores.layout import MARKER, blob_key
from hold.backends.db.base import database_fault
from hold.base.clock import DAY, HOUR, format_instant
from hold.base.digest import digest_of
from hold.images.gc import collector
from tests.images.gc.helpers import (
    Gate,
    as_if_restored,
    blob,
    doubted,
    explain,
    kept,
    pass_time,
    previewed_gc,
    runs,
    unreported_push,
)
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.harness import eventually


async def test_a_failed_read_while_marking_deletes_nothing(hold, monkeypatch):
    digest = await (await hold.member()).upload(blob())
    db, snapshot, reads_left = hold.app.db, hold.app.db.snapshot, 0

    def failing_snapshot():
        nonlocal reads_left
        if (reads_left := reads_left - 1) < 0:
            raise database_fault("a read failed")
        return snapshot()

    monkeypatch.setattr(db, "snapshot", failing_snapshot)
    phases = []
    while digest in await hold.stored():
        reads_left = len(phases)
        report = await hold.operator.call("runGc", graceSeconds=0)
        assert (report["status"], "a read failed" in report["reason"]) == ("failed", True)
        phases.append(report["phase"])
    assert list(dict.fromkeys(phases)) == ["recounting", "listing", "reconciling", "marking", "deleting"]
    assert report["deletedBlobs"] == 1  # only the run whose reads failed after its delete


@on_sqlite
async def test_a_failed_listing_deletes_nothing(s3_hold, proxy):
    digest = await (await s3_hold.member()).upload(blob())
    proxy.fail(403, "AccessDenied", "ListObjectsV2", times=1)
    report = await s3_hold.operator.call("runGc", graceSeconds=0)
    assert (report["status"], report["phase"], proxy.calls["DeleteObjects"]) == ("failed", "listing", 0)
    assert digest in await s3_hold.stored()


@on_sqlite
async def test_a_store_that_will_not_list_uploads_is_still_collected(s3_hold, proxy):
    await (await s3_hold.member()).upload(blob())
    proxy.fail(403, "AccessDenied", "ListMultipartUploads")
    report = await s3_hold.gc()
    assert report["deletedBlobs"] == 1
    assert "AccessDenied" in report["errors"][0]


@on_sqlite
@pytest.mark.parametrize("marked", [True, False], ids=["another database's", "unmarked"])
async def test_storage_that_holds_blobs_must_be_adopted(hold, storage, bucket, tmp_path, marked):
    image = await (await hold.member()).push(blob())
    await hold.stop()
    if not marked:
        bucket.remove(MARKER)
    same_storage = {} if storage else {"storage": {"root_dir": str(hold.settings.blob_dir)}}
    await hold.start(data_dir=str(tmp_path / "new"), **same_storage)
    member = await hold.member()
    own = await member.upload(blob())

    report = await hold.operator.call("runGc", graceSeconds=0)
    assert (report["status"], report["deletedBlobs"]) == ("halted", 0)
    assert "hold gc adopt" in report["reason"]
    assert await member.call("releasePending") == {"released": 100, "deletedBlobs": 0}
    assert (await explain(hold, own))["reason"] == "not-adopted"
    assert (await hold.stored()).keys() == {*image.blobs, own}

    assert await hold.operator.call("adoptStorage") == {"adopted": True}
    assert await hold.operator.call("adoptStorage") == {"adopted": False}
    assert (await hold.gc())["deletedBlobs"] == 3


@on_sqlite
async def test_a_run_stops_when_another_database_adopts_the_storage(hold, bucket, monkeypatch):
    monkeypatch.setattr(collector, "DELETE_BATCH", 2)
    bucket.plant(*(blob() for _ in range(5)))
    gate = Gate(hold.app.store, "delete")
    run = await gate.stop(hold.operator.call("runGc", graceSeconds=0))
    bucket.put(MARKER, b"another database")
    gate.open()
    assert ((await run)["status"], len(await hold.stored())) == ("halted", 3)


async def test_after_a_restore_ownerless_blobs_wait_for_every_user(hold, pds, user, bucket):
    late, image = await hold.member(hold.stranger(pds=pds.url)), Image.of(blob())
    *_, orphan = bucket.plant(*image.blobs.values(), blob())
    pds.put(late, image)
    await hold.operator.call("putCrew", member=late.did, permissions=["blob:read"])
    await as_if_restored(hold)
    assert kept(await hold.gc(reconcile=False)) == {"unknown-owner": 3}

    pds.fail(user=late)
    await user.upload(blob())
    report = await previewed_gc(hold)
    assert (kept(report), report["deletedBlobs"]) == ({"unknown-owner": 3}, 1)
    assert (await doubted(hold)).keys() == {late.did}
    assert (await explain(hold, orphan))["reason"] == "unknown-owner"

    pds.heal()
    await hold.operator.call("removeCrew", member=late.did)
    assert (await previewed_gc(hold))["deletedBlobs"] == 1
    assert (await hold.stored()).keys() == image.blobs.keys()
    assert (await late.used(), await doubted(hold)) == (100, {})


@on_sqlite
async def test_a_reading_that_began_before_a_restore_does_not_end_the_wait(hold, pds, user):
    pds.fail(times=1)
    await hold.gc()
    pds.inject(lambda _: as_if_restored(hold), "listRecords", times=1)
    await user.call("reconcileUser")
    assert (await doubted(hold))[user.did]["awaited"]


async def test_a_waiver_frees_blobs_but_keeps_records_and_ends_when_the_pds_answers(hold, pds, user, bucket):
    image = await user.push(blob())
    pds.put(user, image)
    await user.upload(blob())
    bucket.plant(blob())
    await as_if_restored(hold)
    pds.fail()
    stranger = hold.stranger().did
    refused = await hold.operator.refused("waiveReconciliation", users=[user.did, stranger])
    assert (refused.error, stranger in refused.message) == ("UserNotFound", True)
    assert (await hold.gc())["deletedBlobs"] == 0

    assert await hold.operator.call("waiveReconciliation", users=[user.did]) == {"waived": 1}
    assert (await previewed_gc(hold))["deletedBlobs"] == 2
    assert (await hold.stored()).keys() == image.blobs.keys()

    pds.heal()
    await hold.gc()
    pds.fail()
    await unreported_push(user, blob())
    assert kept(await hold.gc())["owner-not-reconciled"] == 2


@on_sqlite
async def test_only_the_captain_steers_gc(hold):
    admin, member = await hold.member(permissions=["crew:admin"]), await hold.member()
    steering = {"runGc": {}, "adoptStorage": {}, "waiveReconciliation": {"users": [member.did]}}
    looking = {"listGcRuns": {}, "listUnreconciled": {}, "explainBlob": {"digest": digest_of(b"")}}
    for method, fields in steering.items():
        assert (await admin.refused(method, **fields)).status == 403
    for method, fields in (looking | {"reconcileUser": {"userDid": admin.did}}).items():
        assert (await member.refused(method, **fields)).status == 403
        await admin.call(method, **fields)
    assert (await hold.operator.refused("runGc", graceSeconds=-1)).status == 400
    assert await runs(hold) == []


@on_sqlite
@pytest.mark.parametrize(
    ("live", "orphans", "orphan_size", "status"),
    [(50, 50, 100, "finished"), (49, 51, 8, "halted"), (99, 1, 9901, "halted"), (2, 97, 100, "finished")],
    ids=["half", "most blobs", "most bytes", "small store"],
)
async def test_a_scheduled_run_will_not_delete_most_of_a_sizeable_store(
    hold, bucket, live, orphans, orphan_size, status
):
    image = Image.of(*(blob() for _ in range(live - 1)), config=blob())
    bucket.plant(*image.blobs.values(), *(blob(orphan_size) for _ in range(orphans)))
    await (await hold.member()).notify(image)
    await hold.restart(gc={"enabled": True, "grace": "0s"})
    await pass_time(hold, DAY)

    [report] = await runs(hold)
    assert (report["trigger"], report["status"]) == ("schedule", status)
    if status == "halted":
        assert "more than half" in report["reason"]
        assert (await hold.gc())["deletedBlobs"] == orphans
    assert (await hold.stored()).keys() == image.blobs.keys()


@on_sqlite
async def test_a_hold_that_is_restarted_every_hour_collects_daily(start_hold):
    hold = await start_hold(gc={"enabled": True})
    began = hold.clock.now()
    await (await hold.member()).upload(blob())
    for _ in range(49):
        await pass_time(hold, HOUR)
        await hold.restart()
    listed = await hold.operator.call("listGcRuns")
    assert [(run["startedAt"], run["deletedBlobs"]) for run in listed["runs"]] == [
        (format_instant(began + 2 * DAY), 0),
        (format_instant(began + DAY), 1),
    ]
    assert listed["nextRunAt"] == format_instant(began + 3 * DAY)


async def test_runs_missed_while_down_are_made_up_once(start_hold):
    hold = await start_hold(gc={"enabled": True})
    await hold.stop()
    hold.clock.advance(5 * DAY)
    await hold.start()
    await pass_time(hold, 0)
    assert len(await runs(hold)) == 1


@on_sqlite
async def test_a_clock_that_was_once_far_ahead_does_not_stop_the_schedule(start_hold):
    hold = await start_hold(gc={"enabled": True})
    await pass_time(hold, 365 * DAY)
    await hold.stop()
    hold.clock.advance(-365 * DAY)
    await hold.start()
    await eventually(lambda: hold.app.db.value("SELECT COUNT(*) FROM gc_runs WHERE id = 2"))


@on_sqlite
async def test_a_run_shows_its_progress_and_excludes_a_second(hold):
    await (await hold.member()).upload(blob())
    gate = Gate(hold.app.store, "delete")
    run = await gate.stop(hold.gc())

    async def shows_deleting():
        [report] = await runs(hold)
        return (report["status"], report["phase"], report["scannedBlobs"]) == ("running", "deleting", 1)

    await eventually(shows_deleting)
    assert (await hold.operator.refused("runGc")).kind == (503, "GcRunning")
    gate.open()
    assert [await run] == await runs(hold)


async def test_the_latest_reports_outlive_a_restart(start_hold):
    hold = await start_hold(gc={"keep_reports": 2})
    reports = [await hold.gc(graceSeconds=seconds) for seconds in range(3)]
    await hold.restart()
    assert await hold.operator.call("listGcRuns") == {"runs": [reports[2], reports[1]]}


@on_sqlite
async def test_a_referenced_blob_that_storage_lost_is_reported_until_it_is_pushed_again(
    hold, storage, bucket
):
    member, layer = await hold.member(), blob()
    image, digest = await member.push(layer), digest_of(layer)
    found = await explain(hold, digest)
    assert (found["reason"], found["manifests"]) == ("referenced", [member.uri(image.digest)])
    bucket.remove(blob_key(digest))

    for _ in range(2):
        report = await hold.gc()
        assert (report["missingBlobs"], report["missing"], await member.used()) == (1, [digest], 100)
    found = await explain(hold, digest)
    assert (found["reason"], found["manifests"]) == ("missing", [member.uri(image.digest)])
    await member.push(layer, config=image.config)
    assert (await hold.gc())["missingBlobs"] == 0


@on_sqlite
async def test_a_run_corrects_a_running_total(hold):
    member = await hold.member()
    await member.push(blob())
    async with hold.app.db.write() as tx:
        await tx.run("UPDATE usage SET used = 7")
    assert [(await hold.gc(dryRun=dry))["recountedUsers"] for dry in (True, False, False)] == [1, 1, 0]
