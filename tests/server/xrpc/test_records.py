"""Stats, an admin's deleteRecord, and a user's export and erasure."""

import asyncio

import dag_cbor

from hold.base.clock import MINUTE, format_instant
from hold.base.digest import digest_of
from hold.protocol.repo.syntax import hashed_key
from tests.support.callers import descriptor
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.xrpc import outcome, push_index, start_upload, unchanged, values


def pull(reader, owner, repository="app"):
    return reader.call("notifyManifest", operation="pull", userDid=owner.did, repository=repository)


def delete_record(hold, record, caller=None, **fields):
    _, _, repo, collection, rkey = record["uri"].split("/")
    where = {"repo": repo, "collection": collection, "rkey": rkey}
    return (caller or hold.operator).call("com.atproto.repo.deleteRecord", **where, **fields)


async def test_pulls_are_counted_at_once_and_published_in_one_commit(hold):
    owner, reader = await hold.member(), await hold.member(permissions=["blob:read"])
    for repository in ("app", "app", "web"):
        await owner.push(b"layer", repository=repository)
    now, events = format_instant(hold.clock.now()), len(await hold.frames())
    async with unchanged(hold):
        answers = await asyncio.gather(
            *(pull(reader, owner, name) for name in ["app"] * 9 + ["web", "unknown"])
        )
    assert [answer["statsUpdated"] for answer in answers] == [True] * 10 + [False]

    await hold.restart()
    head = await hold.head()
    hold.clock.advance(5 * MINUTE)

    async def is_published():
        return await hold.head() != head

    await eventually(is_published)
    assert len(await hold.frames()) == events + 1
    stats = {record["uri"].rpartition("/")[2]: record["value"] for record in await hold.records("stats")}
    shared = {
        "$type": "io.atcr.hold.stats",
        "ownerDid": owner.did,
        "lastPull": now,
        "lastPush": now,
        "updatedAt": now,
    }
    assert stats == {
        hashed_key(f"{owner.did}/app"): shared | {"repository": "app", "pullCount": 9, "pushCount": 2},
        hashed_key(f"{owner.did}/web"): shared | {"repository": "web", "pullCount": 1, "pushCount": 1},
    }
    async with unchanged(hold):
        await hold.app.stats.publish_pulls()


async def test_delete_record_follows_the_rules_of_the_other_methods(hold):
    user = await hold.member()
    image = await user.push(b"layer")
    [manifest], [layer], [stats], [captain] = [
        await hold.records(name) for name in ("manifest", "layer", "stats", "captain")
    ]
    index = await push_index(user, image)
    crew = {record["value"]["member"]: record for record in await hold.records("crew")}
    async with unchanged(hold):
        for record in (manifest, layer):
            assert await outcome(delete_record(hold, record)) == (400, "RecordInUse")
        for record in (captain, crew[hold.operator.did]):
            assert await outcome(delete_record(hold, record)) == (403, "Forbidden")

    await user.delete(index)
    assert await delete_record(hold, manifest) == {"commit": await hold.head()}
    assert (await hold.records("layer"), await user.used()) == ([], 0)
    await delete_record(hold, stats)
    assert (await user.call("exportUserData"))["statsRecords"] == await hold.records("stats") == []
    await delete_record(hold, crew[user.did])
    assert await outcome(user.upload(b"more")) == (403, "Forbidden")
    async with unchanged(hold):
        assert await delete_record(hold, manifest) == {}


@on_sqlite
async def test_a_lone_layer_record_is_deleted_only_if_the_swaps_match(hold):
    user, stale = await hold.member(), await hold.head()
    await user.upload(b"layer")
    fields = descriptor(b"layer") | {"manifest": user.uri(digest_of(b"manifest")), "userDid": user.did}
    record = await user.call("createLayerRecord", **fields)
    async with unchanged(hold):
        for swap in ("swapCommit", "swapRecord"):
            assert await outcome(delete_record(hold, record, **{swap: stale["cid"]})) == (400, "InvalidSwap")
    await delete_record(hold, record, swapCommit=(await hold.head())["cid"], swapRecord=record["cid"])
    assert (await user.used(), await user.call("listManifests")) == (0, {"manifests": []})


async def test_an_imported_record_that_is_in_no_index_is_deleted_alone(hold):
    user = await hold.member()
    uri = user.uri((await user.push(b"layer")).digest)
    malformed = {
        "crew": [{"memberPattern": "*"}, {"member": user.did, "role": 7}],
        "layer": [{"userDid": "a\0b"}, {"userDid": user.did, "manifest": uri, "digest": "md5:0"}],
        "manifest": [{"manifest": uri}],
        "stats": [{}],
    }
    before = {name: await hold.records(name) for name in malformed}
    for name, records in malformed.items():
        for record in records:
            path = f"io.atcr.hold.{name}/odd"
            async with hold.app.repo.write() as change:
                change.writes[path] = dag_cbor.encode(record)
            await delete_record(hold, {"uri": f"at://{hold.did}/{path}"})

    assert {name: await hold.records(name) for name in malformed} == before
    assert await user.used() == 5


async def test_a_user_exports_and_erases_their_own_data_and_no_one_elses(hold):
    user, other = await hold.member(), await hold.member()
    await push_index(user, await user.push(b"shared", b"own"))
    await user.push(b"shared", repository="web")
    await other.push(b"shared")
    upload_id = await start_upload(user)
    await pull(other, user)

    exported = await user.call("exportUserData")
    assert (exported["holdDid"], exported["userDid"], exported["isCaptain"]) == (hold.did, user.did, False)
    assert (exported["crewRecord"]["member"], exported["blueskyPosts"]) == (user.did, [])
    assert sorted(record["size"] for record in exported["layerRecords"]) == [3, 6, 6]
    assert [(each["repository"], each["pullCount"]) for each in exported["statsRecords"]] == [
        ("app", 1),
        ("web", 0),
    ]
    assert len(exported["manifestRecords"]) == 3

    def counts(answer):
        return answer["crewDeleted"], answer["layersDeleted"], answer["statsDeleted"]

    assert counts(await user.send("deleteUserData", verb="DELETE")) == (True, 3, 2)
    await hold.app.stats.publish_pulls()
    for collection in ("crew", "layer", "manifest", "stats"):
        remaining = str(await values(hold, collection))
        assert other.did in remaining and user.did not in remaining
    assert await outcome((await hold.member(user)).put_part(upload_id, 1, b"x")) == (400, "InvalidUploadId")
    assert counts(await user.call("deleteUserData")) == (True, 0, 0)
    assert (await user.used(), await other.used()) == (0, 6)
