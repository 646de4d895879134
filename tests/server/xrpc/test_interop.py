"""Other people's software against a running hold."""

import asyncio

from hold.base.clock import MINUTE
from hold.protocol.lexicon import Lexicons
from tests.support.engines import on_sqlite
from tests.support.needs import ROOT
from tests.support.xrpc import TIERS, TokenHolder, export, push_index, signer

COLLECTIONS = ("captain", "crew", "layer", "manifest", "stats")


async def make_history(hold):
    """Creates, updates and deletes, in every collection."""
    user, leaver = await hold.member(tier="small"), await hold.member()
    images = [
        await user.push(b"base", f"layer {number}".encode(), tag="v1", direct=True) for number in range(8)
    ]
    await push_index(user, *images[:2])
    await leaver.push(b"base")
    await user.call("notifyManifest", operation="pull", userDid=user.did, repository="app")
    await hold.app.stats.publish_pulls()
    for image in images[3::2]:
        await user.delete(image)
    await hold.member(user, role="rigger ⚓")
    await leaver.call("deleteUserData")
    return {
        record["uri"].split("/", 3)[3]: record["value"]
        for name in COLLECTIONS
        for record in await hold.records(name)
    }


async def test_the_reference_verifies_the_export_frames_proofs_and_lexicons(start_hold, reference):
    hold = await start_hold(quota=TIERS)
    records, identity = await make_history(hold), (hold.did, signer(hold))

    async def prove(path):
        collection, rkey = path.split("/")
        car = await hold.anonymous.call(
            "com.atproto.sync.getRecord", did=hold.did, collection=collection, rkey=rkey
        )
        return await reference.verify_proof(car, *identity, path)

    assert await reference.verify_repo(await export(hold), *identity) == records
    messages = await reference.verify_frames(await hold.frames(), *identity)
    ops = [op for message in messages for op in message.get("ops", ())]
    assert {op["action"] for op in ops} == {"create", "update", "delete"}
    assert {
        path for path, action in {op["path"]: op["action"] for op in ops}.items() if action != "delete"
    } == set(records)

    present = next(path for path in records if "layer" in path)
    deleted = next(op["path"] for op in ops if op["action"] == "delete")
    proofs = await asyncio.gather(*map(prove, (present, deleted, "zz.no.such/key")))
    assert proofs == [records[present], None, None]
    assert set(await reference.verify_lexicons(ROOT / "lexicons", records.values())) >= Lexicons.bundled().ids


@on_sqlite
async def test_the_reference_consumer_follows_the_firehose(hold, reference):
    await hold.operator.push(b"layer")
    events = await reference.follow_firehose(hold.url, 0, 7, hold.directory.url)
    assert [event["event"] for event in events] == ["identity", "account", *["create"] * 5]
    assert [event["record"]["size"] for event in events if "layer" in event.get("path", "")] == [5]


@on_sqlite
async def test_the_atproto_sdk_reads_records_and_the_firehose(hold):
    from atproto import CAR, AsyncClient, AsyncFirehoseSubscribeReposClient, parse_subscribe_repos_message

    await hold.operator.push(b"layer")
    client = AsyncClient(f"{hold.url}/xrpc")
    [listed] = (
        await client.com.atproto.repo.list_records({"repo": hold.did, "collection": "io.atcr.hold.layer"})
    ).records
    car = CAR.from_bytes(await client.com.atproto.sync.get_repo({"did": hold.did}))
    await client.request.close()
    assert listed.value["size"] == 5
    assert str(car.root) == (await hold.head())["cid"]

    messages = []
    consumer = AsyncFirehoseSubscribeReposClient({"cursor": 0}, f"{hold.url.replace('http', 'ws')}/xrpc")

    async def collect(message):
        messages.append(parse_subscribe_repos_message(message))
        if len(messages) == 4:
            await consumer.stop()

    async with asyncio.timeout(20):
        await consumer.start(collect)
    assert [type(message).__name__ for message in messages] == ["Identity", "Account", "Commit", "Commit"]
    [op] = [op for op in messages[3].ops if "layer" in op.path]
    assert str(op.cid) == listed.cid
    assert CAR.from_bytes(messages[3].blocks).blocks[op.cid]["size"] == 5


@on_sqlite
async def test_a_token_from_the_reference_pds_pushes_an_image(reference_pds, start_hold, clock):
    hold = await start_hold(
        identity={"plc_url": reference_pds.plc_url}, registration={"allow_all_crew": True}
    )
    account = await reference_pds.create_account()
    token = await reference_pds.service_token(account, hold.did, "com.atproto.repo.getRecord")
    user = TokenHolder(hold, account.did, token)

    assert (await user.call("requestCrew"))["status"] == "created"
    image = await user.push(b"first", b"second")
    assert await user.used() == 11
    assert {digest: await user.download(digest) for digest in image.blobs} == image.blobs

    clock.advance(10 * MINUTE)
    assert (await user.refused("requestCrew")).kind == (401, "ExpiredToken")
