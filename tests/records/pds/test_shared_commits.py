"""Pushes that queue together share a signed commit. Calling the recorder directly makes them queue."""

import asyncio
from os import urandom

import pytest

from hold.base.errors import Forbidden, Unavailable
from hold.images.manifests.push import parse_push
from hold.protocol.repo.cid import format_cid
from hold.records.crew.access import Actor
from hold.records.crew.members import WRITE
from hold.records.pds import nodes, records
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.xrpc import car_blocks, decode_frame, export, signer, values


async def uploaded(user, layers, size=10):
    image = Image.of(*(urandom(size) for _ in range(layers)))
    await asyncio.gather(*map(user.upload, image.blobs.values()))
    return image


def record(hold, user, image):
    fields = {"userDid": user.did, "repository": "app", "manifestDigest": image.digest}
    writer = Actor(user.did, is_captain=False, is_member=True, permissions=(WRITE,))
    return hold.app.recorder.push(writer, parse_push(fields | {"manifest": image.manifest}))


async def commits_made_by(hold, *work):
    before = await hold.latest_seq()
    outcomes = await asyncio.gather(*work, return_exceptions=True)
    return [decode_frame(frame)[1] for frame in await hold.frames(before)], outcomes


async def test_no_push_is_split_and_the_reference_accepts_the_chain(hold, reference):
    user = await hold.member()
    layers = (await uploaded(user, 18)).layers
    await user.upload(b"{}")
    images = [Image(layers, b"{}", f"sha256:{number:064x}") for number in range(12)]

    commits, _ = await commits_made_by(hold, *(record(hold, user, image) for image in images))

    assert [len(commit["ops"]) for commit in commits] == [10 * 19 + 1, 2 * 19 + 1]
    assert [stats["pushCount"] for stats in await values(hold, "stats")] == [12]
    await reference.verify_frames(await hold.frames(), hold.did, signer(hold))
    exported = await reference.verify_repo(await export(hold), hold.did, signer(hold))
    assert sum(path.startswith("io.atcr.hold.layer/") for path in exported) == 12 * 18


async def test_a_refused_push_leaves_nothing_in_the_commit_of_the_others(start_hold):
    hold = await start_hold(quota={"default_limit": "25"})
    user = await hold.member()
    first, too_much, last = [await uploaded(user, layers) for layers in (1, 2, 1)]

    commits, outcomes = await commits_made_by(hold, *(record(hold, user, i) for i in (first, too_much, last)))

    assert [isinstance(outcome, Forbidden) for outcome in outcomes] == [False, True, False]
    assert sum(".layer/" in op["path"] for commit in commits for op in commit["ops"]) == 2
    assert {layer["manifest"] for layer in await values(hold, "layer")} == {
        user.uri(first.digest),
        user.uri(last.digest),
    }


async def test_another_kind_of_change_sees_the_pushes_before_it(hold):
    user = await hold.member()
    first, second = await uploaded(user, 1), await uploaded(user, 1)

    async def count_layers():
        async with hold.app.repo.write() as change:
            return len(await records.list_records(change.tx, "io.atcr.hold.layer", limit=10))

    commits, outcomes = await commits_made_by(
        hold, record(hold, user, first), count_layers(), record(hold, user, second)
    )

    assert outcomes[1] == 1
    assert commits[1]["since"] == commits[0]["rev"]


async def test_if_the_commit_fails_every_push_in_it_fails_and_none_is_counted(hold, monkeypatch):
    user = await hold.member()
    images = [await uploaded(user, 1) for _ in range(2)]

    async def fail(*_, **__):
        raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(nodes, "store_nodes", fail)
        commits, outcomes = await commits_made_by(hold, *(record(hold, user, image) for image in images))

    assert (commits, list(map(type, outcomes)), await user.used()) == ([], [Unavailable] * 2, 0)
    await user.notify(images[0])
    assert await user.used() == 10


@pytest.mark.parametrize("settle_after", [5, 10**6])
async def test_every_block_is_found_by_its_cid_whenever_it_was_written(hold, monkeypatch, settle_after):
    monkeypatch.setattr(records, "_ERA", 4)
    monkeypatch.setattr(nodes, "_SETTLE_AFTER", settle_after)
    for _ in range(6):
        await hold.operator.push(urandom(10), urandom(10))

    blocks = car_blocks(await export(hold))
    cids = [format_cid(cid) for cid, _ in blocks]
    found = await hold.anonymous.call("com.atproto.sync.getBlocks", did=hold.did, cids=cids)
    assert car_blocks(found) == blocks
    assert await hold.app.db.value("SELECT COUNT(DISTINCT era) FROM repo_records") > 3


@on_sqlite
async def test_gc_forgets_the_numbers_of_collected_blobs_only(hold):
    user = await hold.member()
    kept, dropped = await user.push(b"kept"), await user.push(b"kept", b"dropped")
    await user.delete(dropped)
    await hold.gc()

    assert set(await hold.app.db.column("SELECT digest FROM digests")) == kept.blobs.keys()
    await user.push(b"new layer")
    assert await user.used() == len(b"kept" + b"new layer")
