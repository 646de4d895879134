"""kill -9 at seeded moments across pushes, deletes and GC. HOLD_TEST_KILLS=200 is the full form."""

import asyncio
import os
import random

import aiohttp

from hold.backends.db.connect import connect
from hold.records.pds.head import read_head
from tests.ops.helpers import faults
from tests.support.callers import Image, Refused
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.xrpc import decode_frame

KILLS = int(os.environ.get("HOLD_TEST_KILLS", 3))
MOST_IMAGES = 8


class Pusher:
    """Knows which images must be there and which must not. One whose request was cut off may be either."""

    def __init__(self, member, seed):
        self.member, self.chance = member, random.Random(seed)
        self.present, self.unsure = {}, {}
        self.acknowledged = 0

    async def work(self):
        while True:
            if len(self.present) > self.chance.randrange(MOST_IMAGES):
                await self._delete(self.chance.choice(list(self.present.values())))
            else:
                await self._push()

    async def _push(self):
        # Few enough shared layers that a push often finds one which GC is about to delete.
        shared = bytes([self.chance.randrange(12)]) * 2000
        image = Image.of(shared, self.chance.randbytes(self.chance.randrange(1, 50_000)))
        self.unsure[image.digest] = image
        try:
            await self.member.upload_missing(image)
            await self.member.notify(image, self.chance.choice(["app", "web"]))
        except Refused as refused:  # GC has no grace here, and may take a blob before its manifest comes
            assert refused.error in ("BlobUnknown", "CompletionFailed", "CollectionInProgress"), refused
        else:
            self.present[image.digest] = image
            self.acknowledged += 1
        del self.unsure[image.digest]

    async def _delete(self, image):
        self.unsure[image.digest] = self.present.pop(image.digest)
        await self.member.delete(image)
        del self.unsure[image.digest]
        self.acknowledged += 1

    async def verify(self, recorded):
        mine = {record["manifest"] for record in recorded if record["userDid"] == self.member.did}
        self.present |= {key: image for key, image in self.unsure.items() if self.member.uri(key) in mine}
        self.unsure = {}
        assert mine == set(map(self.member.uri, self.present))
        layers = {layer for image in self.present.values() for layer in image.layers}
        assert await self.member.used() == sum(map(len, layers))
        for image in self.present.values():
            for digest, data in image.blobs.items():
                assert await self.member.download(digest) == data


class Relay:
    """Follows the firehose across restarts, and allows no gap, no repeat and no fork."""

    def __init__(self, hold):
        self.hold, self.seq, self.rev, self.latest = hold, 0, None, None

    async def follow(self, until=None):
        async with self.hold.subscribe(max(self.seq - 1, 0)) as socket:
            if self.latest:
                assert await socket.receive_bytes(timeout=30) == self.latest
            while self.seq != until:
                message = await socket.receive(timeout=None if until is None else 30)
                if until is None and message.type != aiohttp.WSMsgType.BINARY:
                    return
                header, body = decode_frame(message.data)
                assert body["seq"] == self.seq + 1
                if header["t"] == "#commit":
                    assert body["since"] == self.rev
                    self.rev = body["rev"]
                self.seq, self.latest = body["seq"], message.data


async def collect(hold, reports):
    while True:
        reports.append(await hold.gc())


async def until_killed(work, killed):
    try:
        await work
    except (aiohttp.ClientError, ConnectionError):
        assert killed.is_set()


async def kill_at_random(hold, chance, pushers, relay, reports):
    """The moment is counted from some answers, so that a slow machine is still killed in the thick of it."""
    killed, enough = asyncio.Event(), acknowledged(pushers) + chance.randrange(3, 10)
    async with asyncio.TaskGroup() as group:
        for work in (relay.follow(), *(pusher.work() for pusher in pushers)):
            group.create_task(until_killed(work, killed))
        await eventually(lambda: acknowledged(pushers) >= enough, 120)
        if chance.random() < 0.75:
            group.create_task(until_killed(collect(hold, reports), killed))
        await asyncio.sleep(chance.uniform(0, 0.3))
        killed.set()
        hold.process.kill()
    await hold.process.wait()
    await hold.stop()


def acknowledged(pushers):
    return sum(pusher.acknowledged for pusher in pushers)


@on_sqlite
async def test_nothing_acknowledged_is_lost(start_process, storage):
    # A killed upload stays open until it expires.
    hold = await start_process(uploads={"max_open": 10_000})
    pushers = [Pusher(await hold.member(), seed) for seed in range(3)]
    chance, relay, reports = random.Random(200), Relay(hold), []
    for _ in range(KILLS):
        await kill_at_random(hold, chance, pushers, relay, reports)
        await hold.start()
        assert await faults(hold, deep=True) == []
        recorded = [record["value"] for record in await hold.records("manifest")]
        await asyncio.gather(*(pusher.verify(recorded) for pusher in pushers))
        async with connect(hold.settings) as db:
            head = await read_head(db)
        await relay.follow(until=head.seq)
        assert relay.rev == head.rev

    reports.append(await hold.gc())
    assert not any(report["recountedUsers"] or report["missingBlobs"] for report in reports)
    checked = await hold.command("check", "--deep")
    assert (checked.returncode, checked.stderr) == (0, ""), checked.stdout
    writes = acknowledged(pushers)
    deleted = sum(report["deletedBlobs"] for report in reports)
    print(f"{KILLS} kills, {writes} acknowledged writes, {relay.seq} events, {deleted} blobs collected")
