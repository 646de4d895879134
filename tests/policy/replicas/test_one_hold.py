"""Whichever replica is asked, it is the same hold."""

import asyncio
import re
from itertools import product
from os import urandom

import aiohttp

from hold.base.digest import digest_of
from tests.policy.replicas.helpers import end_session, outcomes, via
from tests.support.callers import Image
from tests.support.quota import MIB, over_quota, override, push_bytes
from tests.support.xrpc import decode_frame


async def receive(socket, count):
    return [await socket.receive_bytes(timeout=20) for _ in range(count)]


async def test_writers_on_every_replica_make_one_chain_that_all_readers_see(replicas, reference):
    holds = await replicas(3)
    user, start = await holds[0].member(), len(await holds[0].frames())
    sockets = [await hold.subscribe() for hold in holds]
    await asyncio.gather(*(push_bytes(via(hold, user), 10) for hold in holds * 8))

    frames = await holds[0].frames()
    for hold, socket in zip(holds, sockets, strict=True):
        assert await receive(socket, len(frames) - start) == frames[start:]
        await socket.close()
        assert await hold.frames() == frames
    messages = await reference.verify_frames(frames, holds[0].did, holds[0].app.key.public.did_key)
    assert messages[-1]["rev"] == (await holds[2].head())["rev"]
    assert len(await holds[1].records("layer")) == 24


async def test_a_reader_takes_its_cursor_to_another_replica(replicas):
    first, second = await replicas(2)
    async with second.subscribe(0) as socket:
        await first.member()
        read = await receive(socket, 4)
    await second.stop()
    await first.member()
    async with first.subscribe(decode_frame(read[-1])[1]["seq"]) as socket:
        await first.member()
        assert read + await receive(socket, 2) == await first.frames()


async def test_a_notification_wakes_other_replicas_even_after_a_lost_session(replicas, postgres):
    first, second = await replicas(2)
    await end_session(postgres, second)
    woken = second.app.db.listen("test")
    async with asyncio.timeout(20):
        while not woken.is_set():
            async with first.app.db.write() as tx:
                tx.announce("test")
            await asyncio.sleep(0.05)


async def test_a_lost_notification_only_delays_a_reader(replicas):
    first, second = await replicas(2)
    await second.app.db._ask(second.app.db._session, "UNLISTEN *")
    async with second.subscribe() as socket:
        for _ in range(2):  # by the second, the reader is surely waiting
            await first.member()
            assert await receive(socket, 1) == (await first.frames())[-1:]


async def test_a_users_limit_and_a_pools_hold_across_replicas(replicas):
    holds = await replicas(3, quota={"default_limit": 1000})
    loner, *team = [await holds[0].member() for _ in range(4)]
    await holds[1].operator.call("putPool", name="team", limit=700, members=[user.did for user in team])
    images = [Image.of(urandom(100), config=b"{}") for _ in range(18)]
    for image in images:
        await holds[0].operator.upload_missing(image)
    for users, fitting in (([loner] * 3, 10), (team, 7)):
        pushes = [
            (via(hold, user), image)
            for (hold, user), image in zip(product(holds * 2, users), images, strict=True)
        ]
        errors = await outcomes(user.notify(image) for user, image in pushes)
        assert (errors.count(None), errors.count("QuotaExceeded")) == (fitting, 18 - fitting)
    assert [await via(hold, loner).used() for hold in holds] == [1000] * 3
    assert (await holds[2].operator.call("getPool", name="team"))["used"] == 700


async def test_pending_bytes_count_on_every_replica(replicas):
    first, second = await replicas(2, quota={"default_limit": 1000})
    user = await first.member()
    await user.upload(urandom(MIB + 1000))
    await over_quota(via(second, user).upload(b"x"))


async def test_a_change_on_one_replica_decides_the_next_request_on_another(replicas):
    first, second = await replicas(2, quota={"default_limit": 1000})
    user = await first.member()
    there = via(second, user)
    image = await push_bytes(there, 600)
    assert await there.used() == 600

    await user.delete(image)
    await push_bytes(user, 100)
    assert await there.used() == 100
    await override(first, user, 100)
    await over_quota(push_bytes(there, 1))

    layer = digest_of(image.layers[0])
    assert await there.exists(layer)
    await first.gc()
    assert not await there.exists(layer)

    await first.member(user, permissions=["blob:read"])
    assert (await there.refused("initiateUpload", digest=layer)).status == 403
    await first.operator.call("removeCrew", member=user.did)
    assert (await there.refused("com.atproto.sync.getBlob", did=user.did, cid=layer)).status == 403


async def test_an_upload_starts_on_one_replica_and_finishes_on_another(replicas, storage):
    first, second, third = await replicas(3)
    user, chunks = await first.member(), [urandom(5 * MIB), b"the end"]
    digest = digest_of(b"".join(chunks))
    upload_id = (await via(third, user).call("initiateUpload", digest=digest))["uploadId"]

    async def send(hold, number, data):
        headers = {"X-Upload-Id": upload_id, "X-Part-Number": str(number)}
        answer = await via(hold, user).send("uploadPart", verb="PUT", headers=headers, data=data)
        return {"partNumber": number, "etag": answer["etag"]}

    await send(third, 1, b"replaced, though this replica does not see it")
    parts = [await via(second, user).put_part(upload_id, 1, chunks[0]), await send(third, 2, chunks[1])]
    await third.stop()
    await via(second, user).call("completeUpload", uploadId=upload_id, digest=digest, parts=parts)
    assert await user.download(digest) == b"".join(chunks)


async def test_a_console_sign_in_and_sign_out_count_on_every_replica(replicas):
    first, second, third = holds = await replicas(3)
    link = (await first.operator.call("createLoginLink"))["url"].removeprefix(first.url)
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as browser:

        async def submit(page, url, action):
            async with browser.get(page) as response:
                token = re.search(r'name="csrf" value="(\w+)"', await response.text())[1]
            async with browser.post(url, data={"csrf": token, "do": action}) as response:
                assert response.status == 200

        async def statuses():
            return [(await browser.head(f"{hold.url}/admin")).status for hold in holds]

        await submit(second.url + link, third.url + link, "redeem")
        assert await statuses() == [200] * 3
        await submit(f"{first.url}/admin", f"{second.url}/login", "sign-out")
        assert await statuses() == [303] * 3
