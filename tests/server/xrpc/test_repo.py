import io
from contextlib import AsyncExitStack

import aiohttp
import dag_cbor
import pytest
from multiformats import CID

from hold.base.clock import HOUR
from hold.protocol.repo.car import read_car
from hold.protocol.repo.cid import format_cid
from hold.server.traffic import MAX_EXPORTS
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.xrpc import KB, NOTES, car_blocks, export, raw_request, server_has_open, write_notes


def reachable(car):
    """The CIDs that links lead to from the root. A missing block is a KeyError."""
    root, blocks = read_car(io.BytesIO(car))
    blocks, found = dict(blocks), set()

    def visit(value):
        if isinstance(value, CID):
            found.add(bytes(value))
            visit(dag_cbor.decode(blocks[bytes(value)]))
        elif isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                visit(item)

    visit(CID.decode(root))
    return found


async def test_an_export_holds_each_reachable_block_once_and_no_other(hold):
    images = [await hold.operator.push(b"base", f"layer {number}".encode()) for number in range(6)]
    for image in images[::2]:
        await hold.operator.delete(image)
    car = await export(hold)
    assert sorted(cid for cid, _ in car_blocks(car)) == sorted(reachable(car))
    assert format_cid(read_car(io.BytesIO(car))[0]) == (await hold.head())["cid"]


async def test_an_export_of_several_pages_is_whole(hold):
    await write_notes(hold, 2100, 10)
    records = [cid for cid, block in car_blocks(await export(hold)) if block.endswith(NOTES.encode())]
    assert len(records) == len(set(records)) == 2100


async def test_since_gives_what_is_needed_to_catch_up_and_no_older_record(hold):
    await write_notes(hold, 40, 10)
    gone = await hold.operator.push(b"gone")
    old, rev = dict(car_blocks(await export(hold))), (await hold.head())["rev"]
    await hold.operator.push(b"new")
    await hold.operator.delete(gone)

    whole, diff = (dict(car_blocks(car)) for car in (await export(hold), await export(hold, since=rev)))
    assert whole.keys() - old.keys() <= diff.keys() < whole.keys()
    assert not any("$type" in dag_cbor.decode(diff[cid]) for cid in diff.keys() & old.keys())
    head = await hold.head()
    assert [format_cid(cid) for cid, _ in car_blocks(await export(hold, since=head["rev"]))] == [head["cid"]]


async def test_records_are_listed_newest_first_with_an_exclusive_cursor(hold):
    await write_notes(hold, 120, 1)

    async def page(**fields):
        found = await hold.anonymous.call(
            "com.atproto.repo.listRecords", repo=hold.did, collection=NOTES, **fields
        )
        return [int(record["value"]["text"]) for record in found["records"]], found.get("cursor")

    assert await page() == (list(range(119, 69, -1)), "000070")
    assert await page(limit=100, cursor="000070") == (list(range(69, -1, -1)), None)
    assert await page(limit=2, cursor="000070", reverse=True) == ([71, 72], "000072")
    for limit in (0, 101):
        refused = await hold.anonymous.refused(
            "com.atproto.repo.listRecords", repo=hold.did, collection=NOTES, limit=limit
        )
        assert refused.kind == (400, "InvalidRequest")


async def test_records_and_blocks_are_read_by_name(hold):
    call, refused = hold.anonymous.call, hold.anonymous.refused
    head, where = await hold.head(), {"repo": hold.did, "collection": "io.atcr.hold.captain"}
    record = await call("com.atproto.repo.getRecord", **where, rkey="self")
    assert record["uri"] == f"at://{hold.did}/io.atcr.hold.captain/self"
    assert record["value"]["owner"] == hold.operator.did
    assert await call("com.atproto.repo.getRecord", **where, rkey="self", cid=record["cid"]) == record
    for wrong in ({"rkey": "other"}, {"rkey": "self", "cid": head["cid"]}):
        assert (await refused("com.atproto.repo.getRecord", **where, **wrong)).kind == (400, "RecordNotFound")

    blocks = car_blocks(await export(hold))
    cids = [format_cid(cid) for cid, _ in blocks]
    assert car_blocks(await call("com.atproto.sync.getBlocks", did=hold.did, cids=cids * 2)) == blocks
    await hold.member()
    stale = await refused("com.atproto.sync.getBlocks", did=hold.did, cids=[head["cid"]])
    assert stale.kind == (400, "BlockNotFound")


@on_sqlite
async def test_the_status_methods_agree_on_the_head(hold):
    await hold.operator.push(b"layer")
    head, call = await hold.head(), hold.anonymous.call
    status = {"did": hold.did, "active": True, "rev": head["rev"]}
    assert await call("com.atproto.sync.getRepoStatus", did=hold.did) == status
    assert await call("com.atproto.sync.listRepos") == {"repos": [status | {"head": head["cid"]}]}
    assert await call("com.atproto.sync.listBlobs", did=hold.did) == {"cids": []}


@on_sqlite
async def test_rev_and_record_keys_rise_while_the_clock_steps_back(hold):
    revs = [(await hold.head())["rev"]]
    for number, step in enumerate((0, -HOUR, 0, -HOUR)):
        hold.clock.advance(step)
        if number == 2:
            await hold.restart()
        await hold.operator.push(b"x" * (number + 1))
        revs.append((await hold.head())["rev"])
    assert revs == sorted(set(revs))
    assert [record["value"]["size"] for record in await hold.records("layer")] == [4, 3, 2, 1]


async def test_slow_exports_leave_room_for_other_requests(hold):
    await write_notes(hold, 24, 500 * KB)
    line = f"GET /xrpc/com.atproto.sync.getRepo?did={hold.did}"
    async with AsyncExitStack() as stack:
        for number in range(MAX_EXPORTS + 5):
            reader, _ = await stack.enter_async_context(raw_request(hold, line))
            if number < MAX_EXPORTS:
                assert b"200" in await reader.readline()
        await hold.head()
        assert (await hold.operator.call("exportUserData"))["isCaptain"]
    assert len(await export(hold)) > 24 * 500 * KB


@on_sqlite
async def test_a_stalled_export_is_cut_off_and_cannot_pass_for_a_whole_one(start_hold):
    hold = await start_hold(firehose={"stall_timeout": "100ms"})
    await write_notes(hold, 24, 500 * KB)
    async with hold.anonymous.request("com.atproto.sync.getRepo", {"did": hold.did}) as response:
        await eventually(lambda: not server_has_open(response.connection.transport))
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()
