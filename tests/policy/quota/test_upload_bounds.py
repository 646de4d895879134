from os import urandom

from hold.base.digest import digest_of
from tests.support.quota import MIB, over_quota, push_bytes


async def pending(user):
    return (await user.quota())["pending"]


async def test_pending_bytes_fit_up_to_the_limit_and_one_mebibyte(limited, storage):
    hold = await limited()
    user = await hold.member()
    await push_bytes(user, 400)
    data = urandom(MIB + 600)
    await user.upload(data, name="uploads/temp-1")
    assert await pending(user) == MIB + 600

    refused = await over_quota(user.upload(b"x"))

    assert (refused["used"], refused["pending"], refused["limit"]) == (400, MIB + 600, 1000)
    assert digest_of(b"x") not in await hold.stored()
    await user.upload(data)  # a digest that the user has counts as nothing
    assert (await user.call("releasePending"))["released"] == MIB + 600
    await user.upload(b"x")


async def test_a_known_size_is_refused_before_any_byte_is_sent(limited):
    hold = await limited()
    user = await hold.member()
    stored = await hold.operator.upload(urandom(2 * MIB))

    await over_quota(user.call("initiateUpload", digest="temp", size=MIB + 1001))
    await over_quota(user.call("initiateUpload", digest=stored))
    await user.call("initiateUpload", digest="temp", size=MIB + 1000)


async def test_the_parts_of_open_uploads_count(limited, storage):
    hold = await limited()
    user = await hold.member()
    upload_id = (await user.call("initiateUpload", digest="temp"))["uploadId"]
    await user.put_part(upload_id, 1, urandom(MIB))
    await user.call("getPartUploadUrl", uploadId=upload_id, partNumber=2)

    assert await pending(user) == MIB
    await over_quota(user.upload(urandom(1001)))
    await user.call("abortUpload", uploadId=upload_id)
    assert await pending(user) == 0


async def test_the_sweep_aborts_an_upload_that_outgrew_its_room_on_s3(limited, s3_config):
    hold = await limited(s3_config)
    user = await hold.member()
    large, small = [(await user.call("initiateUpload", digest="temp"))["uploadId"] for _ in range(2)]
    await user.put_part(small, 1, b"small")
    await user.put_part(large, 1, urandom(2 * MIB))

    await over_quota(user.call("getPartUploadUrl", uploadId=large, partNumber=2))
    assert (await hold.gc())["abortedUploads"] == 1
    assert (await user.refused("abortUpload", uploadId=large)).error == "InvalidUploadId"
    assert await pending(user) == len(b"small")


async def test_a_body_of_unknown_length_is_cut_off(limited):
    hold = await limited()
    user = await hold.member()
    upload_id = (await user.call("initiateUpload", digest="temp"))["uploadId"]

    async def chunks():
        for _ in range(3):
            yield bytes(MIB)

    headers = {"X-Upload-Id": upload_id, "X-Part-Number": "1"}
    await over_quota(user.send("uploadPart", verb="PUT", headers=headers, data=chunks()))
    assert await pending(user) == 0


async def test_push_delete_and_repeat_cannot_fill_the_store(limited):
    hold = await limited(tiers={"small": {"quota": 2 * MIB}})
    user = await hold.member()
    for _ in range(3):
        await user.delete(await push_bytes(user, 2 * MIB))

    refused = await over_quota(push_bytes(user, 2 * MIB))

    assert "collected" in refused["message"]
    await hold.gc()
    await push_bytes(user, 2 * MIB)


async def test_members_share_their_pools_room_for_uploads(limited):
    hold = await limited(tiers={"small": {"quota": "unlimited"}})
    first, second = await hold.member(), await hold.member()
    await hold.operator.call("putPool", name="team", limit=1000, members=[first.did, second.did])
    await first.upload(urandom(MIB))
    await second.upload(urandom(1000))

    assert (await over_quota(second.upload(b"x")))["pool"] == "team"


async def test_upload_checks_can_be_turned_off(limited):
    hold = await limited(check_uploads=False)
    user, data = await hold.member(), urandom(2 * MIB)
    await user.upload(data)

    assert await pending(user) == 2 * MIB
    await over_quota(user.push(data))
