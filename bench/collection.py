"""GC beside distribution's garbage-collect. Both work on the very same store, in turn."""

import json
import os
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any

from bench.figures import Figure, Samples, require, timed
from bench.images import BLOBS, RECORDS, S3Shelf, by_key, random_blobs
from bench.load import run
from bench.site import Site
from bench.stage import Stage
from hold.base.digest import hex_of

_REPOSITORIES = 100


async def measure_disk(stage: Stage) -> AsyncIterator[Figure]:
    site = Site(stage.empty_folder("scratch"), stage.directory)
    driver = {"filesystem": {"rootdirectory": str(site.settings.blob_dir)}}
    yield await _compare(stage, site, driver, "disk", stage.scaled(100_000), target=4)


async def measure_s3(stage: Stage) -> AsyncIterator[Figure]:
    shelf = S3Shelf(stage.s3)
    site = Site(stage.empty_folder("scratch"), stage.directory, {"storage": shelf.settings}, shelf)
    names = {"endpoint": "regionendpoint", "access_key": "accesskey", "secret_key": "secretkey"}
    driver = {
        "s3": {"secure": False} | {names.get(name, name): value for name, value in shelf.settings.items()}
    }
    yield await _compare(stage, site, driver, "S3", stage.scaled(20_000), target=8)


async def _compare(
    stage: Stage, site: Site, driver: Mapping[str, Any], where: str, blobs: int, *, target: int
) -> Figure:
    manifests = await site.fill((blobs - blobs // 10) // BLOBS * RECORDS)
    live, orphans = len(manifests) * BLOBS, by_key(random_blobs(blobs // 10))
    await site.shelf.put(_repository_links(manifests))
    config = site.folder / "distribution.yml"
    config.write_text(json.dumps({"version": 0.1, "log": {"level": "error"}, "storage": driver}))

    async def put_orphans() -> None:
        require(site.shelf.count(orphans) == 0, "orphans were left")
        await site.shelf.put(orphans)
        os.sync()

    ours: list[float] = []
    theirs: list[float] = []
    async with site.serving() as process:
        for _ in stage.rounds:
            await put_orphans()
            with timed(ours):
                report = await process.gc()
            counts = (report["scannedBlobs"], report["deletedBlobs"])
            require(counts == (live + len(orphans), len(orphans)), f"the hold scanned and deleted {counts}")
            await put_orphans()
            with timed(theirs):
                output = await run("docker-registry", "garbage-collect", config)
            require(f"{live} blobs marked, {len(orphans)} blobs" in output, "distribution miscounted")
        require((await process.gc())["scannedBlobs"] == live, "a live blob was deleted, or an orphan left")
    work = f"GC on {where}, {blobs:,} blobs, a tenth orphaned"
    return Figure(
        work, Samples(ours, "s"), "distribution", Samples(theirs, "s"), at_least=target, inverse=True
    )


def _repository_links(manifests: Sequence[str]) -> dict[str, bytes]:
    """Distribution finds a repository by its _layers folder, and reads nothing in it."""
    links = {}
    for number, digest in enumerate(manifests):
        repository = f"docker/registry/v2/repositories/app{number % _REPOSITORIES}"
        folders = ["_manifests/revisions", "_layers"] if number < _REPOSITORIES else ["_manifests/revisions"]
        for folder in folders:
            links[f"{repository}/{folder}/sha256/{hex_of(digest)}/link"] = digest.encode()
    return links
