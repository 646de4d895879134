"""Whatever happens between the choice and the removal, nothing goes that is needed by then."""

import asyncio

import pytest

from tests.images.cleanup.helpers import digests, keep, listed
from tests.ops.helpers import faults


@pytest.fixture
def meanwhile(hold, monkeypatch):
    """Runs the policies, with `change` awaited just after the images have been chosen."""

    async def run_with(user, change):
        look_up = type(hold.app.remover).look_up_each

        async def interrupted(*arguments):
            monkeypatch.setattr(type(hold.app.remover), "look_up_each", look_up)
            await change()
            return await look_up(*arguments)

        monkeypatch.setattr(type(hold.app.remover), "look_up_each", interrupted)
        return await user.call("runRetention")

    return run_with


@pytest.mark.parametrize("change", ["tagged", "pulled", "signed", "child-tagged", "named-by-an-index"])
async def test_an_image_that_changes_stays_whole(hold, ci, app, meanwhile, change):
    child = await app.image()
    index = await app.index("old", child)
    signature, other = await app.refer(child), await app.image("older")
    await keep(ci, keepTags=["v*"])
    changes = {
        "tagged": lambda: app.put_manifest(index, "v1"),
        "pulled": lambda: app.tagged("old"),
        "signed": lambda: app.refer(index),
        "child-tagged": lambda: app.put_manifest(child, "v1"),
        "named-by-an-index": lambda: app.index("v1", index),
    }

    done = await meanwhile(ci, changes[change])

    assert (listed(done), done["freed"]) == (digests(other), 100)
    assert done["warnings"] == ["left alone: 1 image pushed, pulled or deleted during the run"]
    assert await app.tagged("old") and await app.serves(child) and await app.tagged(signature.digest)


async def test_a_child_that_a_new_index_names_stays_with_its_signature(ci, app, meanwhile):
    needed, unneeded = await app.image(), await app.image()
    index, signature = await app.index("old", needed, unneeded), await app.refer(needed)
    await keep(ci, keepTags=["v*"])
    done = await meanwhile(ci, lambda: app.index("v1", needed))
    assert (listed(done), done["freed"]) == (digests(index, unneeded), 100)
    assert await app.serves(needed) and await app.tagged(signature.digest)


@pytest.mark.parametrize(
    ("method", "fields"), [("deleteRetentionPolicy", {}), ("putImmutableTags", {"tags": ["old"]})]
)
async def test_a_change_of_the_rules_stops_the_run(ci, app, meanwhile, method, fields):
    await app.image("old")
    await keep(ci, keepTags=["v*"])
    done = await meanwhile(ci, lambda: ci.call(method, repositories="*", **fields))
    assert done["manifests"] == [] and "stopped early" in done["warnings"][0]


async def test_two_runs_at_once_count_each_byte_once(hold, ci, app):
    for number in range(30):
        await app.image(f"v{number}")
    await keep(ci, keepLast=1)
    runs = await asyncio.gather(ci.call("runRetention"), ci.call("runRetention"))
    assert (sum(done["freed"] for done in runs), await ci.used(), await faults(hold)) == (2900, 100, [])


async def test_an_index_that_is_pushed_again_after_it_went_keeps_its_childs_signature(
    hold, ci, app, monkeypatch
):
    signature = await app.refer(child := await app.image())
    first = await app.index("first", child)
    for number in range(12):  # so that the other index goes in a later transaction
        await app.image(f"between-{number}")
    await app.index("last", child, await app.image())
    await keep(ci, keepTags=["v*"])

    async def between_transactions():
        if first.digest in await ci.trash():
            (await app.put_manifest(first, "v1")).expect(201)

    with monkeypatch.context() as patch:
        patch.setattr(hold.app.pull_times, "save_if_possible", between_transactions)
        await ci.call("runRetention")
    assert await app.tags() == ["v1"] and await app.serves(child) and await app.tagged(signature.digest)
