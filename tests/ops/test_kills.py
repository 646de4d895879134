"""kill -9 at seeded moments across pushes through XRPC and `/v2/`, deletes, the trash and GC.

HOLD_TEST_KILLS=250 is the long form.
"""

import asyncio
import os
import random
from collections import Counter

import aiohttp

from hold.backends.blob_stores.layout import blob_key
from hold.backends.db.connect import connect
from hold.records.pds.head import read_head
from tests.images.gc.helpers import Bucket
from tests.ops.helpers import faults
from tests.ops.registry_pusher import RegistryPusher
from tests.support.callers import Image, Refused
from tests.support.harness import eventually
from tests.support.registry import Registry
from tests.support.user_pds import rkey_of
from tests.support.xrpc import decode_frame

KILLS = int(os.environ.get("HOLD_TEST_KILLS", 3))
MOST_IMAGES = 8


class Pusher:
    """Pushes as an AppView does, and knows what must have become of each image.

    live        It is recorded.
    withdrawn   Its record has left the PDS, so it is recorded or in the trash.
    unsure      A request about it was refused or cut off, or the trash was emptied. It may be anywhere.

    An image that is in none of these has been deleted, and must be neither recorded nor in the trash.
    """

    def __init__(self, member, pds, seed):
        self.member, self.pds, self.chance = member, pds, random.Random(seed)
        self.live, self.withdrawn, self.unsure = set(), set(), set()
        self.acknowledged = Counter()

    async def work(self):
        while True:
            draw = self.chance.random()
            if self.unsure:
                await self._delete(self._take(self.unsure))
            elif self.withdrawn and draw < 0.25:
                await self._restore(self._take(self.withdrawn))
            elif len(self.withdrawn) > MOST_IMAGES or draw > 0.97:
                await self._empty_trash()
            elif len(self.live) <= self.chance.randrange(MOST_IMAGES):
                await self._push()
            elif draw < 0.7:
                self._withdraw()
            else:
                await self._delete(self._take(self.live))
            await asyncio.sleep(0)

    def _take(self, images):
        """Until the answer comes, nothing is sure about it."""
        image = self.chance.choice(sorted(images, key=lambda image: image.digest))
        images.remove(image)
        self.unsure.add(image)
        return image

    def _settle(self, image, images, what):
        self.unsure.remove(image)
        images.add(image)
        self.acknowledged[what] += 1

    async def _push(self):
        # Few enough shared layers that a push often finds one which GC is about to delete.
        shared = bytes([self.chance.randrange(12)]) * 2000
        image = Image.of(shared, self.chance.randbytes(self.chance.randrange(1, 50_000)))
        repository = self.chance.choice(["app", "web"])
        self.unsure.add(image)
        try:
            await self.member.upload_missing(image)
            self.pds.publish(self.member, image, repository=repository)
            await self.member.notify(image, repository)
        except Refused as refused:  # GC has no grace here, and may take a blob before its manifest comes
            assert refused.error in ("BlobUnknown", "CompletionFailed", "CollectionInProgress"), refused
        else:
            self._settle(image, self.live, "pushes")

    def _withdraw(self):
        """A restored image has no record, and stays live."""
        image = self._take(self.live)
        if rkey_of(image) in self.pds.records[self.member.did]:
            self.pds.delete(self.member, image)
            self._settle(image, self.withdrawn, "records withdrawn")

    async def _delete(self, image):
        """The record is still there, and must not bring the image back."""
        await self.member.delete(image)
        self._settle(image, set(), "deletions")
        if len(records := self.pds.records[self.member.did]) > 4 * MOST_IMAGES:
            for rkey in records.keys() - {rkey_of(each) for each in self.live | self.unsure}:
                del records[rkey]

    async def _restore(self, image):
        if (await self.member.restore(image))["restored"]:
            self._settle(image, self.live, "restores")
        else:  # No run has seen yet that its record is gone.
            self._settle(image, self.withdrawn, "early restores")

    async def _empty_trash(self):
        self.unsure, self.withdrawn = self.unsure | self.withdrawn, set()
        await self.member.call("emptyTrash")
        self.acknowledged["trash emptied"] += 1

    async def verify(self, recorded, bucket):
        """The deep check has hashed every stored blob, so it is enough here that each is stored."""
        member, known = self.member, self.live | self.withdrawn | self.unsure
        uris = {record["manifest"] for record in recorded if record["userDid"] == member.did}
        live = {image for image in known if member.uri(image.digest) in uris}
        trash = await member.trash()
        trashed = {image for image in known if image.digest in trash}
        assert (len(live), len(trashed)) == (len(uris), len(trash)), "a deleted image is back"
        assert self.live <= live and self.withdrawn <= live | trashed
        assert await member.used() == sum(map(len, {layer for image in live for layer in image.layers}))
        assert {blob_key(digest) for image in live | trashed for digest in image.blobs} <= bucket
        for image in sorted(live, key=lambda image: image.digest)[:2]:
            assert await member.can_pull(image)


class Relay:
    """Follows the firehose across restarts, and allows no gap, no repeat and no fork."""

    def __init__(self, hold):
        self.hold, self.seq, self.events, self.rev, self.latest = hold, 0, 0, None, None

    async def follow(self, until=None):
        async with self.hold.subscribe(max(self.seq - 1, 0)) as socket:
            if self.latest:
                assert await socket.receive_bytes(timeout=30) == self.latest
            while self.seq != until:
                message = await socket.receive(timeout=None if until is None else 30)
                if until is None and message.type != aiohttp.WSMsgType.BINARY:
                    return
                header, body = decode_frame(message.data)
                assert body["seq"] == self.seq + 1 if self.seq else header["t"] == "#identity"
                if header["t"] == "#commit":
                    assert body["since"] == self.rev
                    self.rev = body["rev"]
                self.seq, self.events, self.latest = body["seq"], self.events + 1, message.data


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
    killed = asyncio.Event()
    enough = done_by(pushers) + Counter({"pushes": chance.randrange(1, 5), "/v2/ pushes": 1})
    async with asyncio.TaskGroup() as group:
        for work in (relay.follow(), *(pusher.work() for pusher in pushers)):
            group.create_task(until_killed(work, killed))
        if collects := chance.random() < 0.85:
            group.create_task(until_killed(collect(hold, reports), killed))
        runs = len(reports) + (collects and chance.random() < 0.5)
        await eventually(lambda: done_by(pushers) >= enough and len(reports) >= runs, 120)
        await asyncio.sleep(chance.uniform(0, 0.3))
        killed.set()
        hold.process.kill()
    await hold.process.wait()
    await hold.stop()


def done_by(pushers):
    return sum((pusher.acknowledged for pusher in pushers), Counter())


async def registry_pusher(hold, member, name, seed):
    await hold.member(member, name=name)
    return RegistryPusher(member, await Registry.of(member, f"{name}/app"), seed)


async def test_nothing_acknowledged_is_lost(start_process, storage, pds, request):
    # A killed upload stays open until it expires.
    hold = await start_process(uploads={"max_open": 10_000})
    pushers = [Pusher(await hold.member(hold.stranger(pds=pds.url)), pds, seed) for seed in range(3)]
    v2_pushers = [
        await registry_pusher(hold, hold.stranger(pds=pds.url), f"ci{seed}", seed) for seed in (3, 4)
    ]
    bucket = Bucket(hold, request.getfixturevalue("s3_server") if storage else None)
    chance, relay, reports = random.Random(200), Relay(hold), []
    for _ in range(KILLS):
        await kill_at_random(hold, chance, pushers + v2_pushers, relay, reports)
        await hold.start()
        assert await faults(hold, deep=True) == []
        recorded = [record["value"] for record in await hold.records("manifest")]
        keys = bucket.keys()
        await asyncio.gather(
            *(pusher.verify(recorded, keys) for pusher in pushers),
            *(pusher.verify(recorded) for pusher in v2_pushers),
        )
        async with connect(hold.settings) as db:
            head = await read_head(db)
        await relay.follow(until=head.seq)
        assert relay.rev == head.rev

    reports.append(await hold.gc())
    assert not any(report["recountedUsers"] or report["missingBlobs"] for report in reports)
    checked = await hold.command("check", "--deep")
    assert (checked.returncode, checked.stderr) == (0, ""), checked.stdout
    done = done_by(pushers + v2_pushers)
    assert done["uploads resumed"] >= KILLS
    done["trashed"] = sum(report["reconciled"]["removed"] for report in reports)
    done["blobs collected"] = sum(report["deletedBlobs"] for report in reports)
    print(f"{request.node.name}: {KILLS} kills, {relay.events} events, {dict(done)}")
