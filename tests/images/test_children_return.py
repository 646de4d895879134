"""An index takes along only the children that are no image of their own, and never comes back without them."""

import pytest

from tests.images.gc.helpers import blob, daily_runs, previewed_gc
from tests.ops.helpers import faults
from tests.support.callers import Image
from tests.support.quota import over_quota, override
from tests.support.xrpc import push_index

REMOVALS = {
    "deletion": lambda hold, user, index: user.delete(index, children=True),
    "takedown": lambda hold, user, index: hold.operator.call("takeDown", manifest=user.uri(index.digest)),
}
RETURNS = {
    "deletion": lambda hold, user, index: user.restore(index),
    "takedown": lambda hold, user, index: hold.operator.call("liftTakedown", manifest=user.uri(index.digest)),
}


@pytest.mark.parametrize("way", REMOVALS)
async def test_a_child_with_a_tag_in_the_pds_stays(hold, pds, user, way):
    tagged, untagged = await user.push(blob()), await user.push(blob())
    pds.publish(user, tagged, "v1-amd64")
    pds.put_index(user, index := await push_index(user, tagged, untagged), tagged, untagged)
    await hold.gc()
    await REMOVALS[way](hold, user, index)
    await daily_runs(hold, 2)
    assert (await user.can_pull(tagged), await user.can_pull(untagged)) == (True, False)


@pytest.mark.parametrize("way", REMOVALS)
async def test_an_index_that_was_charged_for_its_children_comes_back(hold, user, way):
    """Only 16 children that are not recorded yet are free. The others become its layers."""
    children = [Image.of(blob()) for _ in range(18)]
    for child in children:
        await user.upload_missing(child)
        await user.upload(child.data)
    index = await push_index(user, *children, direct=True)
    for child in children:
        await user.notify(child, direct=True)
    await REMOVALS[way](hold, user, index)
    await RETURNS[way](hold, user, index)
    assert len(await hold.records("manifest")) == 19


async def test_a_child_with_no_record_returns_with_the_record_of_its_index(hold, pds, user):
    child = await user.push(blob())
    pds.put_index(user, index := await push_index(user, child), child)
    await hold.gc()
    pds.delete(user, index)
    await hold.gc()
    assert len(await user.trash()) == 2

    pds.put_index(user, index, child)
    await previewed_gc(hold)
    assert await user.trash() == {}
    await daily_runs(hold, 8)
    assert await user.can_pull(child) and await faults(hold) == []


async def test_a_new_push_of_an_index_brings_its_children_back_if_they_fit(hold, pds, user):
    pds.publish(user, child := await user.push(blob(100)))
    pds.put_index(user, index := await push_index(user, child), child)
    await hold.gc()
    await user.delete(index, children=True)

    await override(hold, user, 99)
    await over_quota(push_index(user, child))
    assert await hold.records("manifest") == []
    await override(hold, user, 1000)
    await push_index(user, child)
    await daily_runs(hold, 2)
    assert await user.can_pull(child)


async def test_lifting_one_of_two_indexes_frees_the_child_that_they_share(hold, user):
    shared, first, second = [await user.push(blob()) for _ in range(3)]
    indexes = await push_index(user, shared, first), await push_index(user, shared, second)
    for index in indexes:
        await REMOVALS["takedown"](hold, user, index)
    await RETURNS["takedown"](hold, user, indexes[0])
    assert [await user.can_pull(child) for child in (shared, first, second)] == [True, True, False]


async def test_an_index_that_is_lifted_frees_no_child_that_was_down_before_it(hold, user):
    child = await user.push(blob())
    await REMOVALS["takedown"](hold, user, await push_index(user, child))
    later = await push_index(user, child, await user.push(blob()))
    await REMOVALS["takedown"](hold, user, later)
    lifted = await RETURNS["takedown"](hold, user, later)
    assert not await user.can_pull(child) and child.digest in lifted["warnings"][0]


@pytest.mark.parametrize("repository", ["app", "other"])
async def test_a_deleted_child_returns_beside_its_index_without_its_old_name(hold, user, repository):
    await user.delete(child := await user.push(blob(), tag="v1", direct=True))
    index = await push_index(user, child, repository=repository, tag="v1", direct=True)
    records = [record["value"] for record in await hold.records("manifest")]
    assert {(each["manifest"], each["repository"], *each.get("tags", ())) for each in records} == {
        (user.uri(child.digest), repository),
        (user.uri(index.digest), repository, "v1"),
    }


async def test_a_new_index_takes_the_tag_of_its_child_from_the_trash(hold, pds, user):
    pds.publish(user, child := await user.push(blob()), "v1")
    await hold.gc()
    pds.delete(user, child)
    await hold.gc()
    index = await push_index(user, child, tag="v1", direct=True)
    tagged = await user.call("getManifest", userDid=user.did, repository="app", reference="v1")
    assert tagged["digest"] == index.digest and await user.can_pull(child)


async def test_a_new_record_of_a_deleted_index_brings_its_children_back(hold, pds, user):
    child = await user.push(blob())
    pds.put_index(user, index := await push_index(user, child), child)
    await hold.gc()
    await user.delete(index, children=True)
    pds.put_index(user, index, child, createdAt="2026-06-06T00:00:00Z")
    await previewed_gc(hold)
    assert await user.can_pull(child)


async def test_an_index_stays_in_the_trash_while_its_child_does_not_fit(hold, pds, user):
    child = await user.push(blob(100))
    pds.put_index(user, index := await push_index(user, child), child)
    await hold.gc()
    pds.delete(user, index)
    await hold.gc()
    await override(hold, user, 10)
    pds.put_index(user, index, child)
    assert (await hold.gc())["reconciled"]["overLimit"] == 1
    assert len(await user.trash()) == 2


async def test_an_index_whose_notification_was_lost_takes_its_children_down_too(hold, pds, user):
    child, index = await user.push(blob()), Image.of(blob())
    pds.put_index(user, index, child)
    await REMOVALS["takedown"](hold, user, index)
    assert not await user.can_pull(child)
