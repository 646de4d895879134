"""releasePending deletes at once only what nobody else could need. An unadopted store is in test_guards."""

import pytest

from hold.base.digest import digest_of
from tests.images.gc.helpers import Gate, as_if_restored, blob, doubted, record_layers, unreported_push
from tests.support.engines import on_sqlite
from tests.support.quota import override


async def release(user):
    answer = await user.call("releasePending")
    assert (await user.quota())["pending"] == 0
    return answer["released"], answer["deletedBlobs"]


async def test_only_blobs_that_were_never_anyone_elses_are_deleted(hold, bucket):
    member, other = await hold.member(), await hold.member()
    await member.upload(blob())
    checked_by_other = await member.upload(blob())
    assert await other.exists(checked_by_other)
    await other.upload(first_uploaded_by_other := blob())
    await member.upload(first_uploaded_by_other)
    await member.upload(referenced_by_other := blob())
    await other.push(referenced_by_other)
    once_referenced = await member.push(blob())
    await member.delete(once_referenced)
    await member.upload(once_referenced.layers[0])
    bucket.plant(already_stored := blob())
    await member.upload(already_stored)
    before = await hold.stored()

    assert await release(member) == (600, 1)
    assert len(await hold.stored()) == len(before) - 1
    assert await release(member) == (0, 0)
    assert await release(other) == (200, 0)


@pytest.mark.parametrize("completed", [0, 1])
async def test_the_users_abandoned_uploads_are_aborted(hold, completed):
    member, other = await hold.member(), await hold.member()
    for user in (member, other):
        upload_id = (await user.call("initiateUpload", digest="temp"))["uploadId"]
        await user.put_part(upload_id, 1, blob(7))
    for _ in range(completed):
        await member.upload(blob())
    assert await release(member) == (7 + 100 * completed, completed)
    assert (await other.quota())["pending"] == 7


@on_sqlite
async def test_a_blob_that_another_user_is_uploading_stays(hold):
    member, other, data = await hold.member(), await hold.member(), blob()
    await member.upload(data)
    gate = Gate(hold.app.store, "publish", after=True)
    upload = await gate.stop(other.upload(data))
    assert await release(member) == (100, 0)
    gate.open()
    assert await other.download(await upload) == data


@pytest.mark.parametrize("release_first", [True, False])
async def test_a_release_and_a_run_that_overlap_leave_no_blob_condemned(hold, release_first):
    member, data = await hold.member(), blob()
    await member.upload(data)
    first, second = (release(member), hold.gc())[:: 1 if release_first else -1]
    gate = Gate(hold.app.store, "delete")
    stopped = await gate.stop(first)
    await second
    gate.open()
    await stopped
    assert await hold.stored() == {}
    assert await member.download(await member.upload(data)) == data


@on_sqlite
async def test_a_manifest_whose_notification_was_lost_is_recorded_first(hold, pds, user):
    image = await unreported_push(user, blob())
    pds.put(user, image)
    await user.upload(blob(7))
    assert await release(user) == (7, 1)
    assert (await hold.stored()).keys() == image.blobs.keys()


@on_sqlite
async def test_nothing_goes_while_the_users_pds_cannot_be_read(hold, pds, user):
    await user.upload(blob())
    pds.fail()
    assert await release(user) == (100, 0)
    assert (await hold.gc())["deletedBlobs"] == 0
    pds.heal()
    assert (await hold.gc())["deletedBlobs"] == 1


@on_sqlite
async def test_what_could_be_an_unknown_config_stays(hold):
    member = await hold.member()
    image = await unreported_push(member, blob())
    await record_layers(member, image)
    assert await release(member) == (len(image.config), 0)
    assert digest_of(image.config) in await hold.stored()


@on_sqlite
async def test_what_is_older_than_a_restore_stays(hold):
    member = await hold.member()
    await member.upload(blob())
    await as_if_restored(hold)
    assert await release(member) == (100, 0)


@pytest.mark.parametrize("method", ["reconcileUser", "releasePending"])
async def test_only_an_admin_can_have_a_manifest_recorded_over_the_limit(hold, pds, user, method):
    await override(hold, user, 150)
    fits, too_much = await unreported_push(user, blob()), await unreported_push(user, blob(200))
    for image in (fits, too_much):
        pds.put(user, image)
    answer = await user.call(method)
    quota = await user.quota()
    assert (quota["used"], quota["pending"]) == (100, 200 + len(too_much.config))
    assert (await hold.stored()).keys() == fits.blobs.keys() | too_much.blobs.keys()
    if method == "reconcileUser":
        [error] = answer["errors"]
        assert too_much.digest in error and "quota exceeded" in error
        assert (answer["reconciled"]["recorded"], answer["reconciled"]["skipped"]) == (1, 1)
    else:
        assert answer == {"released": 0, "deletedBlobs": 0}

    await hold.operator.call(method, userDid=user.did)
    assert await user.used() == 300


@on_sqlite
async def test_a_refused_manifest_leaves_its_owner_awaited(hold, pds, user):
    await override(hold, user, 1)
    pds.put(user, await unreported_push(user, blob()))
    await as_if_restored(hold)
    await user.call("reconcileUser")
    assert (await doubted(hold))[user.did]["awaited"]
