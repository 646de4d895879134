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
