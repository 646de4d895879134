"""A caller who did not get the answer to completeUpload asks again."""

import asyncio

import pytest

from hold.base.clock import HOUR
from hold.base.digest import digest_of
from tests.images.gc.helpers import Gate
from tests.support.engines import on_sqlite
from tests.support.xrpc import outcome, start_upload

DATA = b"a layer"
UNKNOWN = (400, "InvalidUploadId")


@pytest.fixture
async def user(hold):
    return await hold.member()


async def staged(user):
    upload_id = await start_upload(user, "uploads/temp-1")
    return {
        "uploadId": upload_id,
        "digest": digest_of(DATA),
        "parts": [await user.put_part(upload_id, 1, DATA)],
    }


async def test_a_repeat_gets_the_same_answer_even_after_a_restart(hold, user):
    request = await staged(user)
    first = await user.call("completeUpload", **request)
    await hold.restart()
    assert await user.call("completeUpload", **request) == first
    assert (first["status"], (await user.quota())["pending"]) == ("completed", len(DATA))


async def test_a_repeat_waits_for_a_first_request_whose_caller_has_gone(hold, user, storage):
    request, hashing = await staged(user), Gate(hold.app.store, "assemble")
    (await hashing.stop(user.call("completeUpload", **request))).cancel()
    asked = Gate(hold.app.uploads, "find", after=True)
    repeat = await asked.stop(user.call("completeUpload", **request))
    asked.open()
    assert not (await asyncio.wait([repeat], timeout=0.1))[0]
    hashing.open()
    assert (await repeat)["status"] == "completed"
    assert await user.download(request["digest"]) == DATA


@on_sqlite
async def test_only_that_upload_of_that_user_with_that_digest_is_confirmed(hold, user):
    request, aborted, other = await staged(user), await staged(user), await user.upload(b"other")
    await user.call("abortUpload", uploadId=aborted["uploadId"])
    await user.call("completeUpload", **request)
    await hold.operator.upload(DATA)
    assert await outcome(hold.operator.call("completeUpload", **request)) == UNKNOWN
    assert await outcome(user.call("completeUpload", **request | {"digest": other})) == UNKNOWN
    assert await outcome(user.call("completeUpload", **aborted)) == UNKNOWN


@on_sqlite
async def test_a_blob_that_has_been_collected_is_not_confirmed(hold, user):
    request = await staged(user)
    await user.call("completeUpload", **request)
    await hold.gc()
    assert await outcome(user.call("completeUpload", **request)) == UNKNOWN


async def test_completions_are_exported_erased_and_forgotten_after_an_hour(hold, user):
    async def exported(caller):
        return [
            each["digest"]
            for each in (await caller.call("exportUserData"))["privateData"]["completedUploads"]
        ]

    digest = await user.upload(DATA)
    await hold.operator.upload(DATA)
    assert await exported(user) == [digest]
    await user.call("deleteUserData")
    await hold.app.uploads.sweep()
    assert (await exported(user), await exported(hold.operator)) == ([], [digest])
    hold.clock.advance(HOUR + 1)
    await hold.app.uploads.sweep()
    assert await exported(hold.operator) == []
