"""The bytes and tags of an AppView's manifests are copied from their owner's PDS in the background."""

import pytest

from hold.base.clock import SECOND
from hold.base.errors import Unavailable
from hold.images.manifest_copies import POLL, RETRY_WAITS
from tests.images.gc.helpers import blob, unreported_push
from tests.support.alerts import audited
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import override
from tests.support.user_pds import rkey_of


async def is_copied(hold, image):
    return image.digest in await hold.stored()


async def tags_after_deletion(hold, pds, user, image):
    pds.delete(user, image)
    await hold.gc()
    return (await user.call("listTrash"))["manifests"][0]["tags"]


@pytest.mark.copies_in_the_background
async def test_they_are_copied_soon_after_the_push_and_are_free(hold, storage, pds, user):
    pds.publish(user, image := await user.push(blob()), "v1")
    pds.tags[user.did]["older"] = {"repository": "app", "tag": "old", "manifestDigest": image.digest}
    pds.tags[user.did]["broken"] = {"repository": ["app"], "tag": "no\0tag", "manifest": 7}

    async def done():
        hold.clock.advance(POLL)
        return not await hold.app.db.one("SELECT 1 FROM pds_records WHERE copy_due_at IS NOT NULL")

    await eventually(done)
    assert await user.download(image.digest) == image.data
    assert [(await user.quota())[name] for name in ("used", "pending")] == [100, 0]
    assert await tags_after_deletion(hold, pds, user, image) == ["old", "v1"]


@on_sqlite
async def test_a_record_that_is_late_or_a_pds_that_is_down_is_tried_again(hold, pds, user):
    image = await user.push(blob())
    await hold.app.copier.copy_due()
    pds.publish(user, image)
    pds.fail("getBlob", times=1)
    for wait in RETRY_WAITS[:2]:
        hold.clock.advance(wait - 1)
        await hold.app.copier.copy_due()
        assert not await is_copied(hold, image)
        hold.clock.advance(1)
        await hold.app.copier.copy_due()
    assert await is_copied(hold, image)


@on_sqlite
async def test_the_attempts_end_and_reconciliation_takes_over(hold, pds, user):
    image = await user.push(blob())
    for wait in (0, *RETRY_WAITS, 10_000 * SECOND):
        hold.clock.advance(wait)
        pds.calls.clear()
        await hold.app.copier.copy_due()
    assert pds.calls == []
    pds.publish(user, image)
    await hold.gc()
    assert await is_copied(hold, image)


@on_sqlite
async def test_bytes_that_are_not_the_manifests_are_not_kept(hold, pds, user):
    pds.publish(user, image := await user.push(blob()), data=Image.of().data)
    await hold.app.copier.copy_due()
    assert (await hold.stored()).keys() == image.blobs.keys()


async def test_what_the_bytes_name_is_charged_though_the_notification_left_it_out(hold, pds, user):
    image = await unreported_push(user, blob(), blob())
    partial = Image(image.layers[:1], image.config, image.digest)
    await user.notify(partial)
    pds.publish(user, partial, data=image.data)
    await hold.app.copier.copy_due()
    await hold.gc()
    assert (await user.used(), await user.can_pull(image)) == (200, True)


@on_sqlite
async def test_past_the_free_allowance_they_are_charged_and_never_pass_a_limit(hold, pds, user):
    await hold.restart(quota={"free_metadata": "0B"})
    pds.publish(user, image := await user.push(blob()))
    await hold.app.copier.copy_due()
    used = 140 + len(image.data)
    assert await user.used() == used

    await override(hold, user, used + 140)
    pds.publish(user, await user.push(blob()))
    await hold.app.copier.copy_due()
    assert (await user.used(), await audited(hold, "quota.refused")) == (used + 140, [])


@on_sqlite
async def test_a_tag_that_was_deleted_alone_is_forgotten_and_one_deleted_with_its_image_is_not(
    hold, pds, user
):
    pds.publish(user, image := await user.push(blob()), "kept", "deleted")
    await hold.gc()
    del pds.tags[user.did]["app_deleted"]
    pds.revs[user.did] += 1
    await hold.gc()

    record = pds.records[user.did][rkey_of(image)]
    pds.delete(user, image)
    pds.publish(user, await user.push(blob()), "other")
    await (
        hold.app.copier.copy_due()
    )  # This reads the tags before any reconciliation has seen that the record is gone.
    pds.records[user.did][rkey_of(image)] = record
    assert await tags_after_deletion(hold, pds, user, image) == ["kept"]


async def test_a_run_collects_though_a_full_store_takes_no_copy(hold, pds, user, monkeypatch):
    async def full(*_arguments):
        raise Unavailable("StorageUnavailable", "No space left on device")

    garbage = await hold.operator.upload(blob())
    pds.publish(user, image := await user.push(blob()))
    with monkeypatch.context() as patch:
        patch.setattr(hold.app.store, "write_part", full)
        await hold.gc()
    assert garbage not in await hold.stored()
    await hold.gc()
    assert await is_copied(hold, image)
