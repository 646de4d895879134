import asyncio

import aiohttp
import pytest

from hold.base.clock import HOUR, SECOND
from hold.server.xrpc import firehose
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.xrpc import KB, decode_frame, server_has_open, signer, write_notes


async def receive(socket):
    return decode_frame(await socket.receive_bytes(timeout=20))


@pytest.fixture
def start(clock):
    """A new hold's first event is the one after this."""
    return clock.now() * 1000


async def numbers(hold, start, cursor=0):
    return [decode_frame(frame)[1]["seq"] - start for frame in await hold.frames(cursor)]


@on_sqlite
async def test_a_new_hold_announces_itself_and_a_push_is_one_commit(hold):
    await hold.operator.push(b"one", b"two")
    events = [decode_frame(frame) for frame in await hold.frames()]

    assert [header["t"] for header, _ in events] == ["#identity", "#account", "#commit", "#commit"]
    first, push = events[2][1], events[3][1]
    assert (first["since"], push["since"], push["rev"]) == (None, first["rev"], (await hold.head())["rev"])
    assert (push["rebase"], push["tooBig"], push["blobs"]) == (False, False, [])
    collections = sorted(op["path"].partition("/")[0].removeprefix("io.atcr.hold.") for op in push["ops"])
    assert collections == ["layer", "layer", "manifest", "stats"]


async def test_a_cursor_is_exclusive_and_outlives_a_restart(hold, start):
    await hold.member()
    await hold.restart()
    await hold.member()
    assert await numbers(hold, start) == [1, 2, 3, 4, 5]
    assert await numbers(hold, start, start + 3) == [4, 5]
    async with hold.subscribe() as live, hold.subscribe(start + 5) as caught_up:
        await hold.member()
        assert [(await receive(socket))[1]["seq"] for socket in (live, caught_up)] == [start + 6] * 2


async def test_replay_runs_into_live_events_without_a_gap_or_a_repeat(hold, start):
    await asyncio.gather(*(hold.member() for _ in range(40)))
    writes = asyncio.gather(*(hold.member() for _ in range(40)))
    async with hold.subscribe(0) as socket:
        assert [(await receive(socket))[1]["seq"] - start for _ in range(83)] == list(range(1, 84))
    await writes


@on_sqlite
async def test_a_future_cursor_gets_an_error_frame_and_a_close(hold, start):
    async with hold.subscribe(start + 4) as socket:
        header, body = await receive(socket)
        assert (header, body["error"]) == ({"op": -1}, "FutureCursor")
        assert (await socket.receive(timeout=20)).type is aiohttp.WSMsgType.CLOSE


async def test_a_cursor_before_the_window_is_told_so_and_gets_what_is_left(start_hold, clock, start):
    hold = await start_hold(firehose={"retention": "2h"})
    clock.advance(HOUR)
    await hold.member()
    clock.advance(HOUR + 1)
    await hold.app.events.prune()

    async with hold.subscribe(start + 2) as socket:
        header, body = await receive(socket)
        assert (header["t"], body["name"]) == ("#info", "OutdatedCursor")
        assert (await receive(socket))[1]["seq"] == start + 4
    assert await numbers(hold, start) == await numbers(hold, start, start + 3) == [4]

    clock.advance(2 * HOUR)
    await eventually(lambda: hold.app.db.value("SELECT 1 FROM repo_head WHERE pruned_seq = $1", start + 4))
    await hold.member()
    assert await numbers(hold, start, start + 4) == [5]


async def test_after_a_resync_a_cursor_from_lost_history_is_not_in_the_future(hold, start):
    hold.clock.advance(SECOND)
    async with hold.app.repo.write() as change:
        await hold.app.repo.resync(change)
    await hold.member()
    async with hold.subscribe(start + 1000) as socket:
        events = [await receive(socket) for _ in range(3)]
    jump = hold.clock.now() * 1000
    wanted = [("#info", None), ("#sync", jump), ("#commit", jump + 1)]
    assert [(header["t"], body.get("seq")) for header, body in events] == wanted


@on_sqlite
@pytest.mark.parametrize(("count", "size", "sizes"), [(450, 10, [200, 200, 50]), (12, 300 * KB, [6, 6])])
async def test_a_large_change_is_several_commits(hold, reference, count, size, sizes):
    await write_notes(hold, count, size)
    frames = await hold.frames()
    messages = await reference.verify_frames(frames, hold.did, signer(hold))
    assert [len(message["ops"]) for message in messages[3:]] == sizes
    assert max(map(len, frames)) <= 2_000_000


async def test_a_change_that_fails_in_its_last_commit_leaves_none(hold, monkeypatch, start):
    head, commit = await hold.head(), hold.app.repo._commit

    async def fail_when_short(change, writes):
        await commit(change, writes)
        if len(writes) < 200:
            raise OSError("the disk is full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(hold.app.repo, "_commit", fail_when_short)
        await write_notes(hold, 250, 10)
    assert await hold.head() == head
    await write_notes(hold, 250, 10)
    assert await numbers(hold, start) == [1, 2, 3, 4, 5]


@on_sqlite
async def test_pings_are_answered_on_an_idle_stream(hold):
    async with hold.subscribe(autoping=False) as socket:
        await socket.ping(b"there?")
        answer = await socket.receive(timeout=20)
    assert (answer.type, answer.data) == (aiohttp.WSMsgType.PONG, b"there?")


@on_sqlite
async def test_a_stalled_reader_gets_consumer_too_slow(start_hold):
    hold = await start_hold(firehose={"stall_timeout": "100ms"})
    await write_notes(hold, 48, 450 * KB)
    async with hold.subscribe(0) as socket:
        await eventually(lambda: hold.app.events.subscribers == 0)
        frames = [message.data async for message in socket]
    header, body = decode_frame(frames[-1])
    assert (header, body["error"]) == ({"op": -1}, "ConsumerTooSlow")


@on_sqlite
async def test_a_reader_that_never_comes_back_loses_its_connection(start_hold, monkeypatch):
    monkeypatch.setattr(firehose, "_FAREWELL_SECONDS", 0.1)
    hold = await start_hold(firehose={"stall_timeout": "100ms"})
    await write_notes(hold, 48, 450 * KB)
    async with hold.subscribe() as healthy, hold.subscribe(0) as stalled:
        await eventually(lambda: not server_has_open(stalled))
        assert server_has_open(healthy)


@on_sqlite
async def test_subscribers_are_limited_and_are_told_when_the_hold_stops(start_hold):
    hold = await start_hold(firehose={"max_subscribers": 1})
    url = f"{hold.url}/xrpc/com.atproto.sync.subscribeRepos"
    assert (await hold.anonymous.refused("com.atproto.sync.subscribeRepos")).kind == (400, "InvalidRequest")
    async with hold.subscribe():
        with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
            await hold.subscribe()
    await eventually(lambda: hold.app.events.subscribers == 0)
    async with aiohttp.ClientSession() as http, http.ws_connect(url) as socket:
        _, farewell = await asyncio.gather(hold.stop(), socket.receive(timeout=20))
    assert (farewell.type, farewell.data) == (aiohttp.WSMsgType.CLOSE, aiohttp.WSCloseCode.GOING_AWAY)
