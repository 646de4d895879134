"""One hold's data: filled through the services while it is stopped, and served by a real process."""

import asyncio
import os
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from bench.images import RECORDS, DiskShelf, Image, Shelf, by_key
from hold.app import Hold
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Size
from hold.images.manifests.push import parse_push
from hold.protocol.identity.keyfiles import load_or_create_key
from hold.records.blob_lifetime.transitions import record_upload
from hold.server.startup import open_hold, prepare
from hold.settings import Settings
from tests.support.callers import Caller
from tests.support.harness import loopback_config, merged
from tests.support.process import HoldProcess

USERS = 91
"""The first holds a tenth of the records, and the others a hundredth each."""

_REPOSITORIES = 7
_BATCH = 500
_CONFIG = {
    "database": {"did": "did:web:bench.test"},
    "quota": {"default_limit": "100GB"},
    "gc": {"enabled": False},
}


class Site:
    def __init__(
        self,
        folder: Path,
        directory: Any,
        config: Mapping[str, Any] | None = None,
        shelf: Shelf | None = None,
    ) -> None:
        self.folder = folder
        self.keys = [load_or_create_key(folder / "users" / f"{number}.key") for number in range(USERS)]
        self.users = [key.public.did_key for key in self.keys]
        self._directory = directory
        self._config = merged(_CONFIG, config or {})
        self.settings = Settings.model_validate(self._new_config())
        self.shelf = shelf or DiskShelf(self.settings.blob_dir)

    @property
    def owners(self) -> list[Did]:
        return [self.users[0]] * 10 + self.users[1:]

    async def fill(self, records: int) -> list[Digest]:
        """Push images until there are so many layer and manifest records. Returns the manifests' digests."""
        count, owners = -(-records // RECORDS), self.owners
        digests = []
        async with self._opened() as hold:
            for user in self.users:
                await hold.crew.put(await hold.access.actor(hold.db, hold.access.captain), user)
            actors = {user: await hold.access.actor(hold.db, user) for user in self.users}
            for start in range(0, count, _BATCH):
                images = _images(owners, range(start, min(count, start + _BATCH)))
                await self._store(hold, images)
                await asyncio.gather(
                    *(hold.recorder.push(actors[each.user], parse_push(each.notification)) for each in images)
                )
                await hold.events.prune()
                digests += [image.digest for image in images]
        os.sync()
        return digests

    async def push_tagged(self, user: Did, count: int) -> None:
        """So many direct images in one repository, each with a tag of its own."""
        async with self._opened() as hold:
            actor = await hold.access.actor(hold.db, user)
            for start in range(0, count, _BATCH):
                images = [Image(user, "app") for _ in range(start, min(count, start + _BATCH))]
                await self._store(hold, images)
                pushes = [
                    parse_push(image.notification | {"direct": True, "tag": f"build-{number}"})
                    for number, image in enumerate(images, start)
                ]
                await asyncio.gather(*(hold.recorder.push(actor, push) for push in pushes))
                await hold.events.prune()
        os.sync()

    async def stage(self, users: Sequence[Did], count: int) -> list[Image]:
        """Images of these users in turn, as they are after their uploads and before notifyManifest."""
        images = _images(users, range(count))
        async with self._opened() as hold:
            await self._store(hold, images)
        os.sync()
        return images

    @asynccontextmanager
    async def serving(self, name: str = "process") -> AsyncIterator[Any]:
        process = HoldProcess(self._new_config(), self._directory, self.folder / name)
        try:
            yield await process.start()
        finally:
            await process.stop()

    def callers(self, process: Any) -> dict[Did, Any]:
        return {key.public.did_key: Caller(process, key) for key in self.keys}

    def _new_config(self) -> Any:
        return merged(loopback_config(self.folder / "data", self._directory.url), self._config)

    @asynccontextmanager
    async def _opened(self) -> AsyncIterator[Hold]:
        settings = Settings.model_validate(merged(self._new_config(), {"firehose": {"retention": "1s"}}))
        async with open_hold(settings, Clock()) as hold:
            await prepare(hold)
            await hold.ownership.renew()
            yield hold

    async def _store(self, hold: Hold, images: Sequence[Image]) -> None:
        await self.shelf.put({key: data for image in images for key, data in by_key(image.blobs).items()})
        async with hold.db.write() as tx:
            for image in images:
                for digest, data in image.blobs.items():
                    await record_upload(
                        tx, image.user, digest, Size(len(data)), hold.clock.now(), existed=False
                    )


def _images(owners: Sequence[Did], numbers: range) -> list[Image]:
    return [Image(owners[number % len(owners)], f"app{number % _REPOSITORIES}") for number in numbers]
