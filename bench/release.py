"""Today's code beside the latest pinned release. Each side serves a hold of its own, filled over HTTP.

The differences looked for are smaller than the machine's drift, so the sides take many short turns.
"""

import asyncio
import compileall
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack
from itertools import cycle, islice
from pathlib import Path
from time import perf_counter
from typing import Any

from bench.figures import Figure, Samples, require
from bench.images import CHARGED_BYTES, LAYERS, RECORDS, DiskShelf, Image, by_key, random_blobs
from bench.load import notifications, notify_all, wrk
from bench.pushes import CLIENTS, total_used
from bench.stage import Stage
from hold.base.did import Did
from hold.base.digest import Digest
from tests.releases.make import RELEASES, export
from tests.support.harness import loopback_config, merged
from tests.support.needs import ROOT
from tests.support.process import HoldProcess

_SETTINGS = {"quota": {"default_limit": "100GB"}, "gc": {"enabled": False}}
_TURNS_IN_A_ROUND = 10
_PUSHES_IN_A_TURN = 160
_ORPHANS_IN_A_TURN = 2000
_NOISE = 0.95
"""The least ratio that counts as being as fast."""


class _Side:
    """Each public method but `fill` measures one turn."""

    def __init__(self, stage: Stage, name: str, source: Path) -> None:
        compileall.compile_dir(source / "hold", quiet=1)
        folder = stage.empty_folder(name)
        config = merged(loopback_config(folder / "data", stage.directory.url), _SETTINGS)
        self.hold = HoldProcess(config, stage.directory, folder / "process", source=source)
        self._stage = stage
        self._callers: dict[Did, Any] = {}

    async def fill(self) -> None:
        await self.hold.start()
        await self.hold.gc(dryRun=True)  # This marks the empty storage as the hold's.
        self._callers = {user.did: user for user in [await self.hold.member() for _ in range(CLIENTS)]}
        await self._notify(self._stage.scaled(10_000) // RECORDS)

    async def notify_rate(self) -> float:
        return await self._notify(self._stage.scaled(_PUSHES_IN_A_TURN))

    async def whole_push_rate(self) -> float:
        before, started = await total_used(self._callers), perf_counter()
        await asyncio.gather(*(user.push(*random_blobs(LAYERS).values()) for user in self._callers.values()))
        rate = CLIENTS / (perf_counter() - started)
        require(await total_used(self._callers) == before + CLIENTS * CHARGED_BYTES, "usage is wrong")
        return rate

    async def quota_rate(self) -> float:
        return await wrk(f"{self.hold.url}/xrpc/io.atcr.hold.getQuota?userDid={min(self._callers)}", 1)

    async def gc_seconds(self) -> float:
        orphans = random_blobs(self._stage.scaled(_ORPHANS_IN_A_TURN))
        await self._shelve(orphans)
        started = perf_counter()
        report = await self.hold.gc()
        require(report["deletedBlobs"] == len(orphans), str(report))
        return perf_counter() - started

    async def start_seconds(self) -> float:
        await self.hold.stop()
        started = perf_counter()
        await self.hold.start()
        await self.hold.head()
        return perf_counter() - started

    async def help_seconds(self) -> float:
        started = perf_counter()
        require((await self.hold.command("--help")).returncode == 0, "`hold --help` failed")
        return perf_counter() - started

    async def _notify(self, count: int) -> float:
        images = [Image(user, "app") for user in islice(cycle(self._callers), count)]
        await self._shelve({digest: data for image in images for digest, data in image.blobs.items()})
        before = await total_used(self._callers)
        rate = await notify_all(notifications(self._callers, images), CLIENTS)
        require(await total_used(self._callers) == before + count * CHARGED_BYTES, "usage is wrong")
        return rate

    async def _shelve(self, blobs: Mapping[Digest, bytes]) -> None:
        """Write blobs straight into storage, and have a dry run of GC tell the hold of them."""
        await DiskShelf(self.hold.settings.blob_dir).put(by_key(blobs))
        await self.hold.gc(dryRun=True)
        os.sync()


_ROWS = (
    ("GC on disk", _Side.gc_seconds, "s"),
    (f"notifyManifest, {LAYERS} new layers, {CLIENTS} clients", _Side.notify_rate, "/s"),
    (
        f"A whole push of {LAYERS} layers, with checks and uploads, {CLIENTS} clients",
        _Side.whole_push_rate,
        "/s",
    ),
    ("getQuota", _Side.quota_rate, "/s"),
    ("Start-up", _Side.start_seconds, "s"),
    ("`hold --help`", _Side.help_seconds, "s"),
)


async def measure(stage: Stage) -> AsyncIterator[Figure]:
    latest = max(RELEASES.glob("v*/commit"), key=lambda path: int(path.parent.name[1:]))
    commit, source = latest.read_text().strip(), stage.empty_folder("released-source")
    source.mkdir(parents=True)
    export(commit, source)
    sides = today, released = _Side(stage, "today", ROOT), _Side(stage, "released", source)
    async with AsyncExitStack() as stack:
        for side in sides:
            stack.push_async_callback(side.hold.stop)
            await side.fill()
        for work, take_turn, unit in _ROWS:
            values: dict[_Side, list[float]] = {side: [] for side in sides}
            for turn in range(len(stage.rounds) * _TURNS_IN_A_ROUND):
                for side in sides[::-1] if turn % 2 else sides:
                    values[side].append(await take_turn(side))
            ours, theirs = Samples(values[today], unit), Samples(values[released], unit)
            yield Figure(work, ours, commit[:7], theirs, at_least=_NOISE, inverse=unit == "s", paired=True)
