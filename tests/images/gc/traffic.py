"""Users who push and delete images through XRPC and `/v2/`, while GC runs again and again."""

import random
from collections import Counter
from typing import NamedTuple

from tests.support.callers import Image, Refused
from tests.support.registry import Registry

ENOUGH = {
    "accepted": 30,
    "orphans reused": 8,
    "collected": 15,
    "accepted by /v2/": 15,
    "orphans reused by /v2/": 4,
    "skipped": 4,
    "mounted": 4,
    "streamed": 4,
    "monolithic": 4,
    "deleted by /v2/": 4,
}


class Pushed(NamedTuple):
    image: Image
    repository: Registry
    has_manifest: bool
    """A notification does not bring the manifest's own bytes."""

    @property
    def stored(self):
        return self.image.blobs.keys() | ({self.image.digest} if self.has_manifest else set())


async def in_halves(data):
    yield data[: len(data) // 2]
    yield data[len(data) // 2 :]


class Traffic:
    """Users push images from a small pool of blobs, and delete them, until enough has happened."""

    def __init__(self, hold):
        self.hold, self.seen, self.live = hold, Counter(), {}
        self.pool = [random.Random(number).randbytes(200) for number in range(24)]
        self.last_seen_in = {}

    @property
    def goes_on(self):
        return any(self.seen[name] < count for name, count in ENOUGH.items())

    async def collect(self, rng):
        while self.goes_on:
            grace = {"graceSeconds": 0} if rng.random() < 0.3 else {}
            report = await self.hold.operator.call("runGc", **grace)
            assert (report["status"], report["errors"], report["missing"]) == ("finished", [], [])
            self.seen["collected"] += report["deletedBlobs"]

    async def use(self, user, name, rng):
        app = await Registry.of(user, f"{name}/app")
        while self.goes_on:
            *layers, config = rng.sample(self.pool, 3)
            image = Image.of(*layers, config=config)
            if rng.random() < 0.5:
                pushed = await self._push(user, app, image)
            else:
                pushed = await self._push_to_registry(rng.choice([app, app.at(f"{name}/web")]), image, rng)
            is_repeat = False
            if previous := self.live.pop(user, None):
                await self._assert_whole(user, previous)
                is_repeat = previous.image == image
                if is_repeat or rng.random() < 0.5:  # XRPC deletes it from both repositories.
                    await user.delete(previous.image)
                else:
                    assert await previous.repository.delete(f"manifests/{previous.image.digest}") == 202
                    self.seen["deleted by /v2/"] += 1
            if pushed and not is_repeat:
                self.live[user] = pushed
                await self._assert_whole(user, pushed)
            if rng.random() < 0.2:
                await user.upload(rng.choice(self.pool))
                await user.call("releasePending")

    def _is_orphan(self, digest):
        return not any(digest in other.image.blobs for other in self.live.values())

    async def _push(self, user, app, image):
        orphans = 0
        for digest, data in image.blobs.items():
            if not await user.exists(digest):
                await user.upload(data)
            elif self._is_orphan(digest):
                orphans += 1
        try:
            await user.notify(image)
        except Refused as refused:
            if refused.error != "BlobUnknown":  # the push took longer than the grace
                raise
            return None
        self.seen.update({"accepted": 1, "orphans reused": orphans})
        self.last_seen_in |= dict.fromkeys(image.blobs, app.name)
        return Pushed(image, app, has_manifest=False)

    async def _push_to_registry(self, repository, image, rng):
        """Only the ways by which an accepted image got its blobs are counted."""
        ways = Counter()
        for digest, data in image.blobs.items():
            way = await self._provide(repository, digest, data, rng)
            ways[way] += 1
            ways["orphans reused by /v2/"] += way in ("skipped", "mounted") and self._is_orphan(digest)
            self.last_seen_in[digest] = repository.name
        answer = await repository.put_manifest(image)
        if answer.kind == (400, "MANIFEST_BLOB_UNKNOWN"):  # the push took longer than the grace
            return None
        answer.expect(201)
        self.seen += ways + Counter(["accepted", "accepted by /v2/"])
        return Pushed(image, repository, has_manifest=True)

    async def _provide(self, repository, digest, data, rng):
        """Gets a blob into the repository, and says how."""
        source, draw = self.last_seen_in.get(digest), rng.random()
        if await repository.has_blob(digest):
            return "skipped"
        if draw < 0.3:
            (await repository.request("POST", "blobs/uploads/", data, digest=digest)).expect(201)
            return "monolithic"
        mount = {"mount": digest, "from": source} if source else {}
        answer = await repository.request("POST", "blobs/uploads/", **mount)
        if mount and answer.status == 201:
            return "mounted"
        location = answer.expect(202).headers["Location"]
        (await repository.request("PATCH", location, in_halves(data))).expect(202)
        (await repository.request("PUT", location, digest=digest)).expect(201)
        return "streamed"

    async def _assert_whole(self, user, pushed):
        image, repository, has_manifest = pushed
        if has_manifest:
            assert await repository.serves(image)
            return
        for digest, data in image.blobs.items():
            assert await user.download(digest) == data
            assert (await repository.get(f"blobs/{digest}")).expect(200).body == data
