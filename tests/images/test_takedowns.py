"""What an admin takes down is not served and cannot be pushed again, until an admin lifts that."""

import pytest

from hold.base.clock import DAY
from hold.base.digest import digest_of
from tests.images.gc.helpers import (
    blob,
    daily_runs,
    explain,
    kept,
    move,
    previewed_gc,
    record_layers,
    unreported_push,
)
from tests.ops.helpers import faults
from tests.support.alerts import alerted, audited, listening
from tests.support.callers import Image, refusal
from tests.support.engines import on_sqlite
from tests.support.quota import MIB, override
from tests.support.terminal import Terminal
from tests.support.xrpc import push_index

TAKEN_DOWN = (403, "TakenDown")


def target(scope, user, image):
    return {"manifest": user.uri(image.digest)} if scope == "manifest" else {"userDid": user.did}


each_scope = pytest.mark.parametrize("scope", ["manifest", "account"])


@each_scope
async def test_it_is_not_served_or_pushed_until_it_is_lifted(hold, storage, hooks, pds, user, scope):
    await listening(hold, hooks, user)
    shared, own = blob(), blob()
    theirs, image = await hold.operator.push(shared), await user.push(shared, own)
    pds.put(user, image)
    named = target(scope, user, image)

    assert await hold.operator.call("takeDown", **named, reason="malware") == {
        "takenDown": True,
        "manifests": 1,
        "freed": 200,
    }
    assert kept(await previewed_gc(hold))["taken-down"] == 2
    assert (await user.used(), await user.trash(includeDeleted=True), await user.can_pull(theirs)) == (
        0,
        {},
        True,
    )
    assert not await user.exists(digest_of(own))
    assert (await refusal(hold.operator.download(digest_of(own)))).error == "BlobNotFound"
    for attempt in (
        user.notify(image),
        user.notify(image, "elsewhere"),
        user.restore(image),
        record_layers(user, image),
    ):
        assert (await refusal(attempt)).kind == TAKEN_DOWN
    assert (await explain(hold, digest_of(own)))["reason"] == "taken-down"

    await override(hold, user, 1)
    assert await hold.operator.call("liftTakedown", **named) == {"lifted": True, "manifests": 1}
    assert (await user.used(), await user.can_pull(image), await faults(hold)) == (200, True, [])
    assert [entry["detail"].get("reason") for entry in await audited(hold, "takedown.")] == [None, "malware"]
    assert await alerted(hold, "takedown.made") == [user.did]


@each_scope
async def test_nothing_that_the_user_does_lifts_it_or_shortens_its_window(hold, pds, user, scope):
    pds.put(user, image := await user.push(blob()))
    await hold.operator.call("takeDown", **target(scope, user, image))
    await user.delete(image)
    for method in ("emptyTrash", "releasePending", "reconcileUser", "deleteUserData"):
        await user.call(method)
    await hold.member(user)
    pds.put(user, image, createdAt="2026-06-06T00:00:00Z")

    hold.clock.advance(30 * DAY - 1)
    await hold.gc()
    assert ((await hold.stored()).keys(), await user.used()) == (image.blobs.keys(), 0)
    hold.clock.advance(1)
    await previewed_gc(hold)
    assert (await hold.stored(), (await refusal(user.notify(image))).kind) == ({}, TAKEN_DOWN)


@on_sqlite
async def test_lifting_does_not_bring_back_what_its_owner_has_erased(hold, user):
    await user.push(blob())
    await hold.operator.call("takeDown", userDid=user.did)
    await user.call("deleteUserData")
    assert (await hold.operator.call("liftTakedown", userDid=user.did))["manifests"] == 0


@on_sqlite
async def test_its_blobs_are_usable_only_by_someone_who_has_the_bytes(hold, pds, user):
    other, image = await hold.member(hold.stranger(pds=pds.url)), await user.push(layer := blob())
    await hold.operator.call("takeDown", manifest=user.uri(image.digest))
    disguised = await unreported_push(other)
    disguised = Image.of(layer, config=disguised.config)
    assert (await refusal(other.notify(disguised))).error == "BlobUnknown"
    pds.put(other, disguised)
    await hold.gc(graceSeconds=3600)
    assert await other.used() == 0

    await other.upload(layer)
    assert await other.exists(digest_of(layer))
    await other.notify(disguised)
    assert await other.can_pull(disguised)


@on_sqlite
async def test_an_account_cannot_upload_and_its_pending_blobs_are_not_served(hold, user):
    pending = await user.upload(blob())
    upload = await user.call("initiateUpload", digest="temp")
    await hold.operator.call("takeDown", userDid=user.did)
    assert (await user.refused("initiateUpload", digest="temp")).kind == TAKEN_DOWN
    assert (await user.refused("getPartUploadUrl", **upload, partNumber=1)).error == "InvalidUploadId"
    assert (await refusal(hold.operator.download(pending))).error == "BlobNotFound"


async def test_an_index_takes_along_the_children_that_are_only_its_own(hold):
    member = await hold.member()
    own, shared = [await member.push(blob()) for _ in range(2)]
    tagged = await member.push(blob(), direct=True, tag="v1")
    index = await push_index(member, own, shared, tagged)
    await push_index(member, shared)
    await hold.operator.call("takeDown", manifest=member.uri(index.digest))
    assert [await member.can_pull(child) for child in (own, shared, tagged)] == [False, True, True]
    assert (await refusal(member.notify(own))).kind == TAKEN_DOWN

    lifted = await hold.operator.call("liftTakedown", manifest=member.uri(own.digest))
    assert (lifted["lifted"], index.digest[7:] in lifted["warnings"][0]) == (False, True)
    assert (await hold.operator.call("liftTakedown", manifest=member.uri(index.digest)))["manifests"] == 2
    assert await member.used() == 300


@on_sqlite
async def test_a_child_goes_though_its_index_stays(hold):
    member = await hold.member()
    await push_index(member, child := await member.push(blob()))
    await hold.operator.call("takeDown", manifest=member.uri(child.digest))
    assert (await member.can_pull(child), await faults(hold)) == (False, [])


@on_sqlite
async def test_two_takedowns_are_lifted_one_by_one_and_trash_goes_back_to_the_trash(hold, pds, user):
    in_trash = await user.push(blob())
    await hold.gc()
    first, second = [await user.push(blob(), direct=True) for _ in range(2)]
    await hold.operator.call("takeDown", manifest=user.uri(first.digest))
    await hold.operator.call("takeDown", userDid=user.did)
    assert await user.trash() == {}
    await hold.operator.call("liftTakedown", userDid=user.did)
    assert [await user.can_pull(image) for image in (first, second)] == [False, True]
    assert await user.trash() == {in_trash.digest: "absent"}


@on_sqlite
async def test_taken_down_bytes_do_not_count_against_their_owner(start_hold):
    hold = await start_hold(quota={"default_limit": "1MB"})
    member = await hold.member()
    for _ in range(8):
        image = await member.push(blob(MIB))
        await hold.operator.call("takeDown", manifest=member.uri(image.digest))
    assert len(await hold.stored()) == 16


@on_sqlite
async def test_an_ordinary_deletion_by_an_admin_is_no_takedown(hold, user):
    image = await user.push(blob())
    await hold.operator.call("purgeManifest", manifest=user.uri(image.digest))
    await user.notify(image)
    assert (await user.used(), (await hold.operator.call("listTakedowns"))["takedowns"]) == (100, [])


@on_sqlite
async def test_an_admin_neither_takes_down_an_admin_nor_lifts_their_own_takedown(hold):
    admin, other = [await hold.member(permissions=["crew:admin"]) for _ in range(2)]
    for did in (other.did, hold.operator.did):
        assert (await admin.refused("takeDown", userDid=did)).status == 403
    await hold.operator.call("takeDown", userDid=admin.did)
    assert (await admin.refused("liftTakedown", userDid=admin.did)).status == 403
    for fields in ({}, {"userDid": admin.did, "manifest": admin.uri(digest_of(b""))}):
        assert (await hold.operator.refused("takeDown", **fields)).status == 400


@on_sqlite
async def test_the_commands(hold):
    member, terminal = await hold.member(), Terminal(hold)
    image = await member.push(blob(), direct=True, tag="v1")
    assert "--user" in await terminal.error("takedown", "add", "app:v1", status=2)
    await terminal.json("takedown", "add", "app:v1", "--user", member.did, "--reason", "a leak")
    await terminal.json("takedown", "add", member.did)
    listed = [line.split()[0] for line in (await terminal.lines("takedown", "list"))[1:]]
    assert listed == [member.did, member.uri(image.digest)]
    for name in listed:
        await terminal.json("takedown", "lift", name)
    assert "no such takedown" in await terminal.error("takedown", "lift", member.did)
    found = await member.call("getManifest", userDid=member.did, repository="app", reference="v1")
    assert found["digest"] == image.digest


async def test_an_image_whose_notification_was_lost_is_withheld_too(hold, pds, user):
    pds.publish(user, image := await unreported_push(user, blob()))
    pds.fail(user=user)
    unanswered = await hold.operator.call("takeDown", manifest=user.uri(image.digest))
    assert "only refuses pushes" in unanswered["warnings"][0]
    pds.heal()
    await hold.operator.call("takeDown", manifest=user.uri(image.digest))
    assert not await hold.operator.can_pull(image)

    await daily_runs(hold, 2)
    await hold.operator.call("liftTakedown", manifest=user.uri(image.digest))
    pds.fail(user=user)
    await hold.gc()
    pds.heal()
    await hold.gc()
    assert (await user.can_pull(image), await user.used()) == (True, 100)


async def test_a_restore_gains_no_withheld_layer_that_the_manifest_only_named(hold, user):
    taken_down = await hold.operator.push(layer := blob())
    await hold.operator.call("takeDown", manifest=hold.operator.uri(taken_down.digest))
    image = Image.of(layer, config=blob())
    manifest = image.manifest
    manifest["layers"][0]["urls"] = ["http://127.0.0.1/layer"]
    await user.upload(image.config)
    await user.notify(image, manifest=manifest)
    await user.delete(image)
    await user.restore(image)
    assert await refusal(user.download(digest_of(layer)))


@each_scope
async def test_a_suspect_absence_is_still_suspect_afterwards(hold, pds, user, scope):
    pds.put(user, image := await user.push(blob()))
    await hold.gc()
    pds.records.pop(user.did)
    move(hold, pds, user)
    await hold.gc()
    for method in ("takeDown", "liftTakedown"):
        await hold.operator.call(method, **target(scope, user, image))
    await daily_runs(hold, 10)
    assert await user.can_pull(image) and (await user.call("listTrash"))["suspect"] == 1
