"""A sudden absence removes nothing, and a user whose repo has not changed costs one request."""

import pytest

from hold.base.clock import DAY
from tests.images.gc.helpers import blob, doubted, move, previewed_gc, unreported_push
from tests.support.alerts import alerted, alerts, listening
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.terminal import Terminal
from tests.support.xrpc import push_index


def roll_back(hold, pds, user):
    pds.revs[user.did] = 0


def wipe(hold, pds, user):
    pds.blank.add(user.did)
    pds.revs[user.did] += 1


ACCIDENTS = {"moved to another PDS": move, "earlier revision": roll_back, "no records of any kind": wipe}


async def published(pds, user):
    pds.put(user, image := await user.push(blob()))
    return image


@pytest.mark.parametrize("ending", ["return", "the user confirms", "the operator confirms"])
@pytest.mark.parametrize("accident", ACCIDENTS)
async def test_a_suspect_absence_removes_nothing_until_it_is_settled(
    hold, hooks, pds, user, accident, ending
):
    await listening(hold, hooks, user)
    image = await published(pds, user)
    await hold.gc()
    records = pds.records.pop(user.did)
    ACCIDENTS[accident](hold, pds, user)

    report = await previewed_gc(hold)
    assert (report["reconciled"]["suspect"], "hold gc confirm" in report["warnings"][0]) == (1, True)
    pds.blank.clear()  # Life goes on at the PDS, which is no confirmation.
    pds.revs[user.did] += 100
    hold.clock.advance(8 * DAY)
    await previewed_gc(hold)
    assert (await user.used(), await user.can_pull(image), (await user.call("listTrash"))["suspect"]) == (
        100,
        True,
        1,
    )
    assert await alerted(hold, "manifests.suspect") == [user.did, "operator"]
    assert accident in (await alerts(hold, "manifests.suspect"))[0][1]["reason"]

    if ending == "return":
        pds.records[user.did] = records
        await hold.gc()
    elif ending == "the user confirms":
        assert await user.call("confirmDeletions") == {"manifests": 1}
    else:
        assert await hold.operator.call("confirmDeletions", userDid=user.did) == {"manifests": 1}
    expected = (100, {}) if ending == "return" else (0, {image.digest: "absent"})
    assert (await user.used(), await user.trash()) == expected
    assert ((await user.call("listTrash"))["suspect"], await doubted(hold)) == (0, {})


@on_sqlite
async def test_a_move_is_noticed_before_the_first_reading_and_for_an_image_in_its_grace(hold, pds, user):
    image = await user.push(blob())
    move(hold, pds, user)
    for _ in range(3):
        await hold.gc(graceSeconds=86_400)
        hold.clock.advance(8 * DAY)
    assert await user.can_pull(image)


@on_sqlite
async def test_after_a_whole_move_a_deletion_is_an_ordinary_one(hold, pds, user):
    image = await published(pds, user)
    move(hold, pds, user)
    await hold.gc()
    pds.delete(user, image)
    await hold.gc()
    assert await user.trash() == {image.digest: "absent"}


@on_sqlite
async def test_a_confirmation_spares_what_has_returned_or_was_pushed_again(hold, pds, user):
    returned, pushed, deleted = [await user.push(blob()) for _ in range(3)]
    wipe(hold, pds, user)
    await hold.gc()
    pds.put(user, returned)
    await user.notify(pushed)
    assert await Terminal(hold).lines("gc", "confirm", user.did) == ["Moved 1 manifest to the trash"]
    assert await user.trash() == {deleted.digest: "absent"}


@on_sqlite
async def test_a_child_that_never_had_a_record_is_not_suspect(hold, pds, user):
    index = await push_index(user, await user.push(blob()))
    pds.put(user, index, config={})
    move(hold, pds, user)
    assert (await hold.gc())["warnings"] == []


@on_sqlite
async def test_a_suspect_user_keeps_the_blobs_of_an_unreported_push_too(hold, pds, user):
    await user.push(blob())
    image = await unreported_push(user, blob())
    move(hold, pds, user)
    await previewed_gc(hold)
    pds.put(user, image)
    await hold.gc()
    assert await user.can_pull(image)


async def requests_of_a_run(hold, pds, **fields):
    pds.calls.clear()
    await hold.gc(**fields)
    return len(pds.calls)


async def test_an_unchanged_repo_costs_one_request(hold, pds, user):
    pds.publish(user, await user.push(blob()), "v1")
    pds.publish(user, await unreported_push(user, blob()))
    await user.delete(await published(pds, user))
    await user.push(blob(), direct=True)
    assert await requests_of_a_run(hold, pds) > 1
    await hold.restart()
    assert await requests_of_a_run(hold, pds) == await requests_of_a_run(hold, pds, dryRun=True) == 1


async def lacks_a_blob(hold, pds, user):
    pds.put(user, image := Image.of(blob()))
    await hold.gc()
    await user.upload_missing(image)
    return 100


async def is_in_its_grace(hold, pds, user):
    await user.push(blob())
    await hold.gc(graceSeconds=3600)
    return 0


async def is_pushed_with_no_record(hold, pds, user):
    await user.push(blob())
    return 0


async def comes_back_in_the_same_revision(hold, pds, user):
    await published(pds, user)
    hidden = pds.records.pop(user.did)
    await hold.gc()
    pds.records[user.did] = hidden
    return 100


async def is_of_a_user_who_may_write_only_now(hold, pds, user):
    pds.put(user, await hold.operator.push(blob()))
    await hold.member(user, permissions=["blob:read"])
    await hold.gc()
    await hold.member(user, permissions=["blob:write"])
    return 100


async def names_a_former_id(hold, pds, user):
    pds.put(user, await hold.operator.push(blob()), holdDid="did:web:old.test")
    await hold.gc()
    await hold.restart(server={"previous_ids": ["did:web:old.test"]})
    return 100


@on_sqlite
@pytest.mark.parametrize(
    "arrange",
    [
        lacks_a_blob,
        is_in_its_grace,
        is_pushed_with_no_record,
        comes_back_in_the_same_revision,
        is_of_a_user_who_may_write_only_now,
        names_a_former_id,
    ],
)
async def test_an_unchanged_repo_is_read_again_for_a_manifest_that(hold, pds, user, arrange):
    await hold.gc()
    used = await arrange(hold, pds, user)
    await hold.gc()
    assert await user.used() == used
