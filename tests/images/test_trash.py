"""What the hold only infers to be deleted frees quota at once, and can be restored for a week."""

import pytest

from hold.base.clock import DAY, format_instant
from hold.base.digest import digest_of
from hold.client import HoldClient, KeyTokens
from tests.images.gc.helpers import blob, explain, kept, previewed_gc, record_layers, unreported_push
from tests.ops.helpers import contents, faults
from tests.support.alerts import audited
from tests.support.callers import refusal
from tests.support.engines import on_sqlite
from tests.support.quota import over_quota, override
from tests.support.terminal import Terminal
from tests.support.xrpc import push_index


async def trashed(hold, pds, user, *layers, tags=()):
    """An image whose record the hold has read, and which has then left the PDS."""
    image = await user.push(*layers or [blob()])
    pds.publish(user, image, *tags)
    await hold.gc()
    pds.delete(user, image)
    await previewed_gc(hold)
    return image


async def manifest_info(user, reference):
    return await user.call("getManifest", userDid=user.did, repository="app", reference=reference)


async def test_the_trash_keeps_blobs_for_its_time_whatever_the_grace(hold, storage, pds, user):
    image = await trashed(hold, pds, user, tags=["v1"])
    size, ends = 140 + len(image.data), format_instant(hold.clock.now() + 7 * DAY)
    listing = await user.call("listTrash")
    [entry] = listing["manifests"]
    assert (entry["manifest"], entry["repository"], entry["tags"]) == (user.uri(image.digest), "app", ["v1"])
    assert (entry["reason"], entry["expiresAt"], listing["bytes"], await user.used()) == (
        "absent",
        ends,
        size,
        0,
    )
    assert (await hold.operator.call("getOverview"))["trashBytes"] == size
    found = await explain(hold, digest_of(image.config))
    assert (found["reason"], found["collectableAt"], found["manifests"]) == (
        "trash",
        ends,
        [entry["manifest"]],
    )

    hold.clock.advance(7 * DAY - 1)
    assert kept(await previewed_gc(hold)) == {"trash": 3}
    hold.clock.advance(1)
    assert (await previewed_gc(hold))["reclaimedBytes"] == size
    assert (await hold.stored(), await user.trash(includeDeleted=True), await faults(hold)) == ({}, {}, [])
    left = await contents(hold.settings)
    assert [table for table in ("pds_records", "pds_tags", "removed_blobs", "claims") if left[table]] == []


async def test_only_a_writers_check_finds_a_blob_that_only_the_trash_has(hold, pds, user):
    shared, own = blob(), blob()
    await hold.operator.push(shared)
    await trashed(hold, pds, user, shared, own)
    reader = await hold.member(permissions=["blob:read"])
    assert (await user.exists(digest_of(own)), await reader.exists(digest_of(own))) == (True, False)
    assert (await refusal(user.download(digest_of(own)))).error == "BlobNotFound"
    assert await reader.download(digest_of(shared)) == shared


@pytest.mark.parametrize("way", ["record", "push", "record of a former member"])
async def test_an_image_comes_back_as_it_was(hold, pds, user, way):
    image = await trashed(hold, pds, user)
    pds.publish(user, image)
    if way == "push":
        await user.notify(image)
    elif way == "record of a former member":
        await hold.operator.call("removeCrew", member=user.did)
    await previewed_gc(hold)
    assert (await user.used(), await user.trash(), await hold.operator.can_pull(image)) == (100, {}, True)
    assert [record["value"].get("direct") for record in await hold.records("manifest")] == [None]


@on_sqlite
async def test_a_record_that_returns_on_the_last_day_is_in_time(hold, pds, user):
    image = await trashed(hold, pds, user)
    hold.clock.advance(8 * DAY)
    pds.publish(user, image)
    assert ((await previewed_gc(hold))["deletedBlobs"], await user.can_pull(image)) == (0, True)


@on_sqlite
async def test_trash_outlasts_its_time_while_the_pds_cannot_be_read(hold, pds, user):
    image = await trashed(hold, pds, user)
    await hold.gc()
    pds.publish(user, image)
    pds.fail()
    hold.clock.advance(8 * DAY)
    await hold.gc()
    pds.heal()
    await hold.gc()
    assert (await user.used(), await user.can_pull(image)) == (100, True)


async def test_a_restored_image_with_no_record_becomes_direct_and_has_its_tags(hold, pds, user):
    image = await trashed(hold, pds, user, tags=["v1", "latest"])
    newer = await user.push(blob())
    pds.publish(user, newer, "latest")
    await hold.gc()

    restored = await user.restore(image)
    assert restored["manifests"] == 1 and "names another image by now" in restored["warnings"][0]
    assert not (await user.restore(image))["restored"]
    hold.clock.advance(30 * DAY)
    await hold.gc()
    info = await manifest_info(user, "v1")
    assert (info["digest"], info["direct"], info["tags"]) == (image.digest, True, ["v1"])
    assert (await user.download(image.digest), await user.used(), await faults(hold)) == (image.data, 200, [])
    assert len(await audited(hold, "manifest.restored")) == 1


async def test_an_index_goes_and_comes_back_with_its_children_or_not_at_all(hold, pds, user):
    children = [await user.push(blob()) for _ in range(2)]
    index = await push_index(user, *children)
    await hold.gc()
    assert len(await user.trash()) == 3

    await override(hold, user, 150)
    await over_quota(user.restore(index))
    assert (await user.used(), len(await user.trash())) == (0, 3)
    await override(hold, user, 200)
    assert (await user.restore(index))["manifests"] == 3
    assert [await user.can_pull(child) for child in children] == [True, True]


@on_sqlite
async def test_one_repository_can_be_restored_alone(hold, user):
    image = await user.push(blob())
    await user.notify(image, "copy")
    await hold.gc()
    await user.restore(image, repository="copy")
    assert [entry["repository"] for entry in (await user.call("listTrash"))["manifests"]] == ["app"]


@on_sqlite
async def test_a_manifest_known_only_by_its_layers_keeps_its_config_in_the_trash(hold, pds, user):
    await record_layers(user, image := await unreported_push(user, blob()))
    for _ in range(3):
        await previewed_gc(hold)
    pds.put(user, image)
    await hold.gc()
    assert (await user.can_pull(image), await user.trash()) == (True, {})


@on_sqlite
async def test_a_restore_is_refused_whole_when_a_blob_has_been_lost(hold, pds, user, bucket):
    image = await trashed(hold, pds, user)
    hold.app.store.path(digest_of(image.config)).unlink()
    await hold.gc()
    assert "cannot be restored" in " ".join(await Terminal(hold).lines("check"))
    assert ((await refusal(user.restore(image))).error, await user.used()) == ("BlobUnknown", 0)


@on_sqlite
async def test_a_reader_cannot_restore_their_own_images(hold, pds, user):
    image = await trashed(hold, pds, user)
    await hold.member(user, permissions=["blob:read"])
    assert (await refusal(user.restore(image))).status == 403


async def test_emptying_deletes_the_trash_and_what_was_deleted_by_name_at_once(hold, storage, pds, user):
    shared = blob()
    theirs = await hold.operator.push(shared)
    image = await trashed(hold, pds, user, shared, blob())
    await user.delete(await user.push(blob()))
    own = 140 + len(image.data) + 140

    emptied = await user.call("emptyTrash")
    assert emptied == {"released": own + 100, "manifests": 2, "deletedBlobs": 5, "deletedBytes": own}
    assert ((await hold.stored()).keys(), await user.trash(includeDeleted=True)) == (theirs.blobs.keys(), {})
    assert (await explain(hold, digest_of(image.config)))["deleted"]["cause"] == "trash-emptied"


@on_sqlite
async def test_emptying_spares_what_a_push_under_way_or_an_unreported_one_needs(hold, pds, user):
    checked, reused = blob(), blob()
    image = await user.push(checked, reused)
    pds.put(user, unreported := await unreported_push(user, reused))
    await user.delete(image)
    other = await hold.member()
    assert await other.exists(digest_of(checked))

    await user.call("emptyTrash")
    await other.push(checked)
    assert await user.can_pull(unreported) and digest_of(image.config) not in await hold.stored()


@on_sqlite
async def test_the_commands_and_the_client(hold, pds, user):
    first, second = [await trashed(hold, pds, user, tags=[tag]) for tag in ("v1", "v2")]
    terminal, whose = Terminal(hold), ("--user", user.did)
    lines = await terminal.lines("trash", "list", "--all")
    assert [line.split()[:5] for line in lines[1:3]] == [
        [user.did, "app", tag, "record", "absent"] for tag in ("v1", "v2")
    ]
    assert "no removed image" in await terminal.error("trash", "restore", "app:v3", *whose)
    assert await terminal.lines("trash", "restore", user.uri(first.digest)) == ["Restored 1 manifest"]
    await terminal.json("rm", "app:v1", *whose)
    await terminal.json("trash", "restore", "app:v1", *whose)

    async with HoldClient(hold.url, KeyTokens(user.key, issuer=user.did)) as client:
        assert [item.digest for item in (await client.list_trash()).manifests] == [second.digest]
    assert "never be restored" in await terminal.error("trash", "empty", *whose)
    assert (await terminal.json("trash", "empty", "--yes", *whose))["manifests"] == 1


@on_sqlite
async def test_the_trash_is_listed_in_pages(hold, user):
    digests = []
    for _ in range(3):
        digests.append((await user.push(blob())).digest)
        await hold.gc()
    first = await user.call("listTrash", limit=2)
    rest = await user.call("listTrash", limit=2, cursor=first["cursor"])
    assert ([entry["digest"] for entry in first["manifests"] + rest["manifests"]], "cursor" in rest) == (
        digests,
        False,
    )


async def test_export_has_the_trash_and_erasure_leaves_no_did(hold, pds, user):
    await user.delete(await user.push(blob()))
    image = await trashed(hold, pds, user, tags=["v1"])
    exported = (await user.call("exportUserData"))["privateData"]["removals"]
    assert [entry["digest"] for entry in exported["manifests"]] == [image.digest]
    assert (exported["pds"]["url"], exported["tags"][0]["name"], len(exported["deletedBlobs"])) == (
        pds.url,
        "v1",
        2,
    )

    assert "deleted manifests" in " ".join((await user.call("deleteUserData"))["kept"])
    await hold.gc()
    assert await hold.stored() == {}
    public_or_audited = {"repo_events", "audit_log"}
    tables = await contents(hold.settings)
    assert {name for name, rows in tables.items() if user.did in repr(rows)} <= public_or_audited

    hold.clock.advance(90 * DAY + 1)
    await hold.app.scheduler.jobs["deletion-records"].run()
    tables = await contents(hold.settings)
    assert (tables["ignored_records"], tables["deleted_blobs"]) == ([], [])


async def test_a_deleted_blob_is_explained_for_ninety_days(hold, storage):
    await hold.restart(gc={"enabled": True})
    member = await hold.member()
    image = await member.push(blob())
    await member.delete(image)
    digest, now = digest_of(image.layers[0]), hold.clock.now()
    hold.clock.advance(1)
    assert (await explain(hold, digest))["expectedAt"] == format_instant(now + DAY)
    run = await hold.gc()

    assert (await explain(hold, digest))["deleted"] == {
        "at": format_instant(now + 1),
        "cause": "gc",
        "size": 100,
        "run": run["id"],
        "manifest": member.uri(image.digest),
        "userDid": member.did,
    }
    said = " ".join(await Terminal(hold).lines("gc", "--explain", digest))
    assert f"GC run {run['id']}" in said and member.uri(image.digest) in said
    for days, is_known in ((89, True), (2, False)):
        hold.clock.advance(days * DAY)
        await hold.app.scheduler.jobs["deletion-records"].run()
        assert ("deleted" in await explain(hold, digest)) == is_known
