"""No user's bytes, charged or not, pass their bound, and no user's state blocks another's pushes."""

from contextlib import suppress

import pytest

from hold.backends.blob_stores.store import Deletion
from hold.base.clock import DAY
from hold.base.digest import digest_of
from hold.records.blob_lifetime.uncollected import uncollected_bytes
from tests.images.gc.helpers import as_if_restored, blob, daily_runs, previewed_gc, unreported_push
from tests.support.alerts import alerted, listening
from tests.support.callers import Image, Refused
from tests.support.engines import on_sqlite
from tests.support.quota import MIB, over_quota, override

LIMIT = MIB
UNCOLLECTED = 3 * LIMIT + MIB
IN_ALL = 2 * LIMIT + UNCOLLECTED
LAYER = LIMIT - 1000


@pytest.fixture
async def hold(start_hold):
    return await start_hold(quota={"default_limit": str(LIMIT)})


async def stored_bytes(hold):
    return sum((await hold.stored()).values())


async def trash_bytes(user):
    return (await user.call("listTrash"))["bytes"]


async def test_pushing_and_deleting_at_the_hold_alone_gains_nothing(hold, pds, user):
    for _ in range(4):
        pds.put(user, image := await user.push(blob(LAYER)))
        await user.delete(image)
    await previewed_gc(hold)
    assert (await user.used(), await hold.stored()) == (0, {})


async def test_records_that_name_the_blobs_of_others_stop_at_twice_the_limit(hold, hooks, pds, user):
    await listening(hold, hooks, user)
    images = [await hold.operator.push(blob(LAYER)) for _ in range(12)]
    for image in images:
        pds.put(user, image)
    await previewed_gc(hold)
    assert await user.used() == 2 * LAYER
    assert (set((await user.trash()).values()), await trash_bytes(user)) == ({"over-limit"}, 4 * (LAYER + 40))
    assert await alerted(hold, "manifests.over_limit") == [user.did, "operator"]

    for image in images:
        await hold.operator.delete(image)
    await hold.gc()
    assert await stored_bytes(hold) == 6 * (LAYER + 40) <= IN_ALL


async def test_a_second_account_that_notifies_and_deletes_gains_nothing(hold, pds, user):
    accomplice = await hold.member()
    with suppress(Refused):
        for _ in range(20):
            pds.put(user, image := await user.push(blob(LAYER)))
            await accomplice.notify(image)
            await user.delete(image)
            await accomplice.delete(image)
    assert await stored_bytes(hold) <= IN_ALL + LIMIT
    await hold.gc(graceSeconds=3600)
    assert await user.used() <= LIMIT


@on_sqlite
async def test_a_record_is_trashed_for_being_over_the_limit_only_once(hold, hooks, pds, user):
    await listening(hold, hooks, user)
    pds.put(user, image := await hold.operator.push(blob(3 * LIMIT)))
    await hold.gc()
    assert await user.trash() == {image.digest: "over-limit"}
    for _ in range(2):
        hold.clock.advance(7 * DAY)
        await hold.gc()
        assert await user.trash() == {}
    assert len(await alerted(hold, "manifests.over_limit")) == 2

    await override(hold, user, 3 * LIMIT)
    await previewed_gc(hold)
    assert await user.used() == 3 * LIMIT


@on_sqlite
async def test_what_was_over_the_limit_comes_back_once_it_fits_as_a_push_would(hold, pds, user):
    pds.put(user, first := await user.push(blob(LAYER)))
    pds.put(user, second := await hold.operator.push(blob(LIMIT + 5000)))
    await hold.gc()
    assert (await over_quota(user.restore(second)))["resource"] == "storage"
    await user.delete(first)
    await hold.gc()
    assert (await user.used(), await user.trash()) == (0, {second.digest: "over-limit"})
    await override(hold, user, 2 * LIMIT)
    await hold.gc()
    assert (await user.used(), await user.trash()) == (LIMIT + 5000, {})


@pytest.mark.parametrize("limit", ["manifests", "repositories", "repository_storage", "pool"])
async def test_reconciliation_stops_at_twice_every_other_limit_too(hold, pds, user, limit):
    if limit == "pool":
        await hold.operator.call("putPool", name="team", limit=100, members=[user.did])
    else:
        await override(hold, user, 100 if limit == "repository_storage" else 1, resource=limit)
    for number in range(4):
        repository = f"app{number}" if limit == "repositories" else "app"
        pds.put(user, await hold.operator.push(blob()), repository=repository)
    await hold.gc()
    assert (await user.used(), len(await user.trash())) == (200, 2)


@on_sqlite
async def test_the_multiple_is_a_setting(hold, pds, user):
    await hold.restart(quota={"reconcile_multiple": 1})
    for _ in range(2):
        pds.put(user, await hold.operator.push(blob(LAYER)))
    await previewed_gc(hold)
    assert await user.used() == LAYER


async def test_blobs_kept_for_anothers_sake_do_not_count(hold, pds, user):
    pusher, checked = await hold.member(), set()
    pds.deactivated.add(user.did)
    for _ in range(6):
        image = await pusher.push(blob(LAYER))
        checked.add(digest := digest_of(image.layers[0]))
        assert await user.exists(digest)
        await pusher.delete(image)
        await hold.gc()
    assert (await hold.stored()).keys() == checked
    await pusher.push(blob(LAYER))


@on_sqlite
async def test_blobs_kept_for_a_user_who_cannot_be_read_stop_at_that_users_bound(hold, pds, user):
    pds.deactivated.add(user.did)
    for _ in range(10):
        image = await hold.operator.push(blob(LAYER))
        await user.exists(digest_of(image.layers[0]))
        await hold.operator.delete(image)
        hold.clock.advance(1)
        await hold.gc()
    await previewed_gc(hold)
    assert await stored_bytes(hold) == 6 * LAYER <= IN_ALL
    assert digest_of(image.layers[0]) in await hold.stored(), "the oldest go first"


@on_sqlite
async def test_checking_unused_blobs_keeps_no_more_of_them_than_the_bound(hold):
    member = await hold.member()
    digests = [await hold.operator.upload(blob(LAYER)) for _ in range(9)]
    hold.clock.advance(DAY)
    assert [await member.exists(digest) for digest in digests] == [True] * 6 + [False] * 3
    await hold.gc(graceSeconds=3600)
    assert (await hold.stored()).keys() == set(digests[:6])


async def fill_trash(hold, user, count):
    images = []
    for _ in range(count):
        images.append(await user.push(blob(LAYER)))
        hold.clock.advance(1)
        await hold.gc()
    return images


async def test_the_oldest_trash_makes_room_for_an_upload(hold, storage, user):
    oldest, *others = await fill_trash(hold, user, 4)
    assert len(await user.trash()) == 4
    await user.push(blob(LAYER))
    assert (await user.trash()).keys() == {image.digest for image in others}
    assert not oldest.blobs.keys() & (await hold.stored()).keys()


@on_sqlite
async def test_trash_is_not_given_up_for_an_upload_that_is_refused_anyway(hold, user):
    await fill_trash(hold, user, 4)
    await over_quota(user.call("initiateUpload", digest="temp", size=3 * LIMIT))
    assert len(await user.trash()) == 4


async def test_anyones_oldest_trash_makes_room_in_a_full_store(hold, storage, user):
    await hold.restart(quota={"limits": {"physical_storage": 3 * LIMIT}})
    _, *others = await fill_trash(hold, user, 3)
    await over_quota(hold.operator.call("initiateUpload", digest="temp", size=3 * LIMIT + 1))
    await (await hold.member()).push(blob(LAYER))
    assert (await user.trash()).keys() == {image.digest for image in others}
    assert await stored_bytes(hold) <= 3 * LIMIT


@on_sqlite
async def test_the_trash_is_cut_to_the_bound_when_the_limit_was_lowered(hold, pds, user):
    await override(hold, user, 20 * LIMIT)
    small, _ = await user.push(blob()), await user.push(blob(5 * LIMIT))
    await hold.gc()
    assert len(await user.trash()) == 2
    await override(hold, user, LIMIT)
    for _ in range(2):
        await previewed_gc(hold)
    assert ((await user.trash()).keys(), (await hold.stored()).keys()) == ({small.digest}, small.blobs.keys())


@on_sqlite
async def test_an_incomplete_manifest_cannot_grow_past_the_bound(hold, pds, user):
    image = await unreported_push(user, blob())
    await user.notify(image)
    theirs = await hold.operator.push(blob(3 * LIMIT))
    pds.put(user, Image((*image.layers, *theirs.layers), image.config, image.digest))
    await hold.gc()
    assert (await user.used(), await user.can_pull(image)) == (100, True)


async def test_a_layer_that_another_user_has_only_checked_counts_for_its_grace(hold):
    pusher, checker = await hold.member(), await hold.member()
    with pytest.raises(Refused, match="must be collected first"):
        for _ in range(10):
            image = await pusher.push(blob(LAYER))
            await checker.exists(digest_of(image.layers[0]))
            await pusher.delete(image)
            await pusher.call("emptyTrash")
    assert await stored_bytes(hold) <= IN_ALL
    await daily_runs(hold, 1)
    await pusher.push(blob(LAYER))


async def test_trash_that_is_taken_down_no_longer_counts(hold, user):
    for image in await fill_trash(hold, user, 4):
        await hold.operator.call("takeDown", manifest=user.uri(image.digest))
    await user.push(blob(LAYER))
    assert await trash_bytes(user) == 0


async def test_trash_is_not_given_up_while_storage_refuses_to_delete(hold, user, monkeypatch):
    async def refuse(digests, _start_by):
        return Deletion(deleted=[], failed=dict.fromkeys(digests, "AccessDenied"), unknown={})

    await hold.restart(quota={"limits": {"physical_storage": 3 * MIB}})
    await fill_trash(hold, user, 3)
    with monkeypatch.context() as patch:
        patch.setattr(hold.app.store, "delete", refuse)
        for _ in range(3):
            await over_quota(hold.operator.push(blob(5000)))
    await hold.operator.push(blob(5000))
    assert len(await user.trash()) == 2


async def test_trash_is_not_given_up_while_its_blobs_would_stay_for_an_awaited_user(hold, pds, user):
    await hold.restart(quota={"limits": {"physical_storage": 3 * MIB}})
    pds.deactivated.add((await hold.member(hold.stranger(pds=pds.url))).did)
    await fill_trash(hold, user, 3)
    await as_if_restored(hold)
    await hold.gc()
    await over_quota(hold.operator.push(blob(5000)))
    assert len(await user.trash()) == 3


async def test_emptying_spares_what_a_record_needs_that_does_not_fit_yet(hold, pds, user):
    base = blob(LIMIT // 2)
    old = await user.push(base)
    pds.put(user, new := await unreported_push(user, base, blob(LIMIT // 4)))
    await user.delete(old)
    pds.put(user, await user.push(blob(LIMIT // 2)))
    await user.call("emptyTrash")
    await hold.gc()
    assert await user.can_pull(new)


async def test_another_users_upload_of_a_foreign_layer_takes_nobody_over_their_limit(hold):
    member, image = await hold.member(), Image.of(blob(), blob(LIMIT + 1))
    manifest = image.manifest
    manifest["layers"][1]["urls"] = ["http://127.0.0.1/layer"]
    for data in (image.layers[0], image.config):
        await member.upload(data)
    await member.notify(image, manifest=manifest, direct=True)
    await hold.operator.upload(image.layers[1])
    await daily_runs(hold, 1)
    assert await member.used() == 100


async def test_over_limit_records_do_not_take_the_place_of_trash_that_goes_on_counting(hold, pds, user):
    """A user's own trash is still theirs for its grace, so giving it up makes no room for other users' blobs."""
    await fill_trash(hold, user, 4)
    for _ in range(6):
        pds.put(user, await (await hold.member()).push(blob(LAYER), direct=True))
    await hold.operator.call("reconcileUser", userDid=user.did)
    assert await user.used() + await uncollected_bytes(hold.app.db, user.did) <= IN_ALL
