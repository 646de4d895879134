"""Relays limit a host's events, so removing many manifests takes few commits."""

import pytest

from tests.images.gc.helpers import blob
from tests.ops.helpers import faults
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.xrpc import push_index, signer


@pytest.mark.parametrize(("how", "commits"), [("erasure", 3), ("takedown", 1), ("absence", 2)])
async def test_ten_manifests_go_together(hold, pds, user, how, commits):
    shared = blob()
    images = [await user.push(shared, blob()) for _ in range(9)]
    await push_index(user, *images[:2])
    hold.clock.advance(1)
    before = await hold.latest_seq()
    if how == "erasure":
        await user.call("deleteUserData")  # The crew record and the statistics have a commit each.
    elif how == "takedown":
        await hold.operator.call("takeDown", userDid=user.did)
    else:
        await hold.gc()  # A child may have to wait for a second pass, after its index.
    assert (await hold.records("layer"), await hold.records("manifest")) == ([], [])
    assert await hold.latest_seq() - before <= commits
    assert await faults(hold) == []


@on_sqlite
async def test_a_large_erasure_keeps_each_commit_within_the_limits(hold, reference):
    user, layers = await hold.member(), [blob() for _ in range(20)]
    await user.push(*layers)
    for _ in range(19):
        await user.upload(config := blob())
        await user.notify(Image.of(*layers, config=config))
    before = await hold.latest_seq()
    assert (await user.call("deleteUserData"))["layersDeleted"] == 400
    commits = await reference.verify_frames(await hold.frames(before), hold.did, signer(hold))
    assert [len(commit["ops"]) for commit in commits] == [1, 168, 168, 84, 1]
