import asyncio
import os

from hold.backends.blob_stores.layout import blob_key
from hold.base.clock import DAY, MINUTE, SECOND
from hold.base.digest import digest_of
from hold.records.blob_lifetime.unreconciled import mark_all_unreconciled
from tests.support.callers import Image, descriptor
from tests.support.harness import eventually


def blob(size=100):
    return os.urandom(size)


class Bucket:
    """A hold's storage as another program sees it, by key."""

    def __init__(self, hold, s3_server=None):
        self._root, self._name = hold.settings.blob_dir, hold.settings.storage.bucket
        self._server = s3_server

    def put(self, key, data):
        if self._name:
            self._server.client.put_object(Bucket=self._name, Key=key, Body=data)
        else:
            (self._root / key).parent.mkdir(parents=True, exist_ok=True)
            (self._root / key).write_bytes(data)

    def remove(self, key):
        if self._name:
            self._server.client.delete_object(Bucket=self._name, Key=key)
        else:
            (self._root / key).unlink()

    def keys(self):
        if self._name:
            return set(self._server.keys(self._name))
        return {str(path.relative_to(self._root)) for path in self._root.rglob("*") if path.is_file()}

    def plant(self, *blobs):
        """Returns their digests."""
        for data in blobs:
            self.put(blob_key(digest_of(data)), data)
        return [digest_of(data) for data in blobs]


def kept(report):
    return {entry["reason"]: entry["blobs"] for entry in report["kept"]}


async def explain(hold, digest):
    return await hold.operator.call("explainBlob", digest=digest)


async def runs(hold):
    return (await hold.operator.call("listGcRuns", limit=100))["runs"]


async def doubted(hold):
    return {entry["did"]: entry for entry in (await hold.operator.call("listUnreconciled"))["users"]}


async def previewed_gc(hold, **fields):
    """A real run, after a dry one that must change nothing and predict it."""

    async def state():
        return await hold.stored(), await hold.head(), await doubted(hold)

    before = await state()
    preview = await hold.gc(dryRun=True, **fields)
    assert await state() == before
    report = await hold.gc(**fields)
    for name in ("deletedBlobs", "reclaimedBytes", "abortedUploads", "reconciled", "errors"):
        assert preview[name] == report[name], name
    return report


async def unreported_push(user, *layers, config=None):
    """The blobs arrive, and the notification is lost."""
    image = Image.of(*layers, config=config)
    await user.upload_missing(image)
    return image


async def record_layers(user, image):
    """As an older AppView does, which leaves the config unknown."""
    for layer in image.layers:
        await user.call(
            "createLayerRecord", userDid=user.did, manifest=user.uri(image.digest), **descriptor(layer)
        )


async def as_if_restored(hold):
    async with hold.app.db.write() as tx:
        await mark_all_unreconciled(tx, hold.clock.now(), "restore")


async def pass_time(hold, duration):
    """Returns once every job that fell due has run."""
    scheduler, clock = hold.app.scheduler, hold.clock
    clock.advance(duration)

    async def none_is_due():
        return all([await scheduler.due_at(name) > clock.now() for name in scheduler.jobs])

    await eventually(none_is_due)


class Gate:
    """Holds the first call of an async method, before or after it does its work, until `open`."""

    def __init__(self, owner, name, *, after=False):
        self.reached, self._opened = asyncio.Event(), asyncio.Event()
        method = getattr(owner, name)

        async def held(*args, **options):
            setattr(owner, name, method)
            result = await method(*args, **options) if after else None
            self.reached.set()
            await self._opened.wait()
            return result if after else await method(*args, **options)

        setattr(owner, name, held)

    async def stop(self, work):
        """Starts `work`, and returns its task once it has come to the gate."""
        task = asyncio.create_task(work)
        await eventually(lambda: self.reached.is_set() or task.done())
        assert not task.done(), task.result()
        return task

    def open(self):
        self._opened.set()


async def daily_runs(hold, days):
    """With the default grace."""
    for _ in range(days):
        hold.clock.advance(DAY + 1)
        await hold.gc(graceSeconds=DAY // SECOND)


def move(hold, pds, user):
    """To the same stand-in under another name, where the records have not arrived."""
    hold.directory.register(user.key, did=user.did, pds=pds.url.replace("127.0.0.1", "localhost"))
    hold.clock.advance(MINUTE)
