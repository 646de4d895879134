"""Three real replicas on S3, pushed to at one user's limit while GC runs, one is killed and PostgreSQL crashes."""

import asyncio
import random
import shutil
from collections import Counter

import aiohttp
import pytest

from hold.base.digest import digest_of
from hold.protocol.identity.keyfiles import load_key
from tests.policy.replicas.helpers import via
from tests.support.callers import Image, Refused
from tests.support.harness import eventually, merged
from tests.support.needs import free_port
from tests.support.postgres import run_postgres
from tests.support.process import HoldProcess

LAYER = 1000
LIMIT = 8 * LAYER
PUSHERS = 6
PATIENCE = 120


@pytest.fixture
def engine():
    with run_postgres() as server:
        yield server


@pytest.fixture
async def holds(config, s3_config, directory, tmp_path):
    """They share the two keys, the database and the bucket, and no folder."""
    settings = {"server": {"public_url": "http://localhost:1"}, "quota": {"default_limit": LIMIT}}
    shared, holds = merged(config, s3_config | settings), []
    for number in range(3):
        own = {"data_dir": str(tmp_path / f"data-{number}"), "server": {"addr": f"127.0.0.1:{free_port()}"}}
        holds.append(HoldProcess(merged(shared, own), directory, tmp_path / f"replica-{number}"))
    try:
        await holds[0].start()
        for hold in holds[1:]:
            shutil.copytree(holds[0].config["data_dir"], hold.config["data_dir"])
        await asyncio.gather(*(hold.start() for hold in holds[1:]))
        yield holds
    finally:
        await asyncio.gather(*(hold.stop() for hold in holds))


class Load:
    """Clients behind a load balancer. An image whose push or delete got no clear answer is in doubt."""

    def __init__(self, holds, user):
        self.holds, self.user, self.going = list(holds), user, True
        self.kept, self.absent, self.events = [], [], Counter()
        self._rng = random.Random(8)

    async def attempt(self, work):
        """Returns "done", an error's name, or "unclear"."""
        try:
            await work(self._rng.choice(self.holds))
        except Refused as refused:
            assert refused.status == 503 or refused.error in ("QuotaExceeded", "BlobUnknown"), refused
            if refused.status != 503:
                return refused.error
        except aiohttp.ClientError:
            pass
        else:
            return "done"
        await asyncio.sleep(0.1)
        return "unclear"

    async def push(self):
        image = Image.of(self._rng.randbytes(LAYER))
        if await self.attempt(lambda hold: via(hold, self.user).upload_missing(image)) != "done":
            return
        outcome = await self.attempt(lambda hold: via(hold, self.user).notify(image))
        self.events[outcome] += 1
        if outcome == "done":
            self.kept.append(image)
        elif outcome == "unclear":
            await self.delete(image)
        else:
            self.absent.append(image)
            if outcome == "QuotaExceeded" and self.events[outcome] % 2 and len(self.kept) > 4:
                await self.delete(self.kept.pop())  # the oldest stay, to be looked for at the end

    async def delete(self, image):
        while await self.attempt(lambda hold: via(hold, self.user).delete(image)) != "done":
            pass
        self.absent.append(image)

    async def collect(self):
        async def run(hold):
            report = await hold.operator.call("runGc", graceSeconds=1)
            self.events["collected"] += bool(report["deletedBlobs"])

        await self.attempt(run)
        await asyncio.sleep(0.1)

    async def keep(self, action):
        while self.going:
            await action()

    async def until_more_of_everything(self, tasks):
        wanted = self.events + Counter(done=4, QuotaExceeded=4, collected=1)
        await eventually(lambda: any(task.done() for task in tasks) or not wanted - self.events, PATIENCE)


async def whole_firehose(hold):
    """Up to the frame that has the head's rev."""
    rev, frames = (await hold.head())["rev"].encode(), []
    async with hold.subscribe(0) as socket:
        while not (frames and b"crevm" + rev in frames[-1]):
            frames.append(await socket.receive_bytes(timeout=20))
    return frames


def replay(messages):
    """The layer records at the end, and the most that there ever were."""
    layers, most = set(), 0
    for message in messages:
        for op in message.get("ops", ()):
            if op["path"].startswith("io.atcr.hold.layer/"):
                (layers.remove if op["action"] == "delete" else layers.add)(op["path"])
        most = max(most, len(layers))
    return layers, most


async def test_the_limit_holds_and_nothing_acknowledged_is_lost(holds, engine, reference):
    victim, *survivors = holds
    load = Load(holds, await survivors[0].member())
    tasks = [asyncio.create_task(load.keep(action)) for action in [load.collect, *[load.push] * PUSHERS]]
    try:
        await load.until_more_of_everything(tasks)
        victim.process.kill()
        load.holds.remove(victim)
        await load.until_more_of_everything(tasks)
        await engine.crash()
        await engine.start()
        await load.until_more_of_everything(tasks)
    finally:
        load.going = False
        async with asyncio.timeout(PATIENCE):
            await asyncio.gather(*tasks)
    await victim.restart()

    records = await victim.records("layer")
    assert sorted(record["value"]["digest"] for record in records) == sorted(
        digest_of(image.layers[0]) for image in load.kept
    )
    for hold in holds:
        user = via(hold, load.user)
        assert await user.used() == len(load.kept) * LAYER
        for image in load.kept:
            assert {digest: await user.download(digest) for digest in image.blobs} == image.blobs
        signer = load_key(hold.settings.signing_key_path).public.did_key
        layers, most = replay(await reference.verify_frames(await whole_firehose(hold), hold.did, signer))
        assert (len(layers), most) == (len(load.kept), LIMIT // LAYER)
        log = hold.log.read_text()
        assert '"exception"' not in log and "replicas differ" not in log, log
    checked = await victim.command("check")
    assert checked.returncode == 0, checked.stdout + checked.stderr
