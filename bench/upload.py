"""A large upload to disk, beside hashing and writing the same bytes with no server."""

import hashlib
import os
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

from bench.figures import Figure, Samples, require, timed
from bench.stage import Stage
from hold.backends.blob_stores.layout import blob_key
from hold.base.digest import Digest, digest_from_hex

_BLOCK = 1024 * 1024
_BLOCKS_IN_A_PART = {"one part": 1024, "parts of 16 MB": 16}


async def measure(stage: Stage) -> AsyncIterator[Figure]:
    site, megabytes = await stage.new_site(0), stage.scaled(1024)
    blocks = [os.urandom(_BLOCK) for _ in range(megabytes)]
    floor: list[float] = []
    ours: dict[str, list[float]] = {shape: [] for shape in _BLOCKS_IN_A_PART}
    async with site.serving() as process:
        for _ in stage.rounds:
            for shape, part_blocks in _BLOCKS_IN_A_PART.items():
                blocks[0] = os.urandom(_BLOCK)
                with timed(floor):
                    digest = _hash_and_write(blocks, site.folder / "floor")
                with timed(ours[shape]):
                    await _upload(site.callers(process)[site.users[0]], blocks, digest, part_blocks)
                stored = site.settings.blob_dir / blob_key(digest)
                with stored.open("rb") as file:
                    require(
                        digest_from_hex(hashlib.file_digest(file, "sha256").hexdigest()) == digest,
                        "wrong bytes",
                    )
                stored.unlink()
                (site.folder / "floor").unlink()
                os.sync()
    for shape, seconds in ours.items():
        work = f"Upload of {megabytes:,} MB to disk in {shape}, verified"
        yield Figure(
            work,
            Samples(seconds, "s"),
            "hash, write and sync",
            Samples(floor, "s"),
            at_least=0.5,
            inverse=True,
        )


def _hash_and_write(blocks: Sequence[bytes], path: Path) -> Digest:
    hasher = hashlib.sha256()
    with path.open("wb", buffering=0) as file:
        for block in blocks:
            hasher.update(block)
            file.write(block)
        os.fsync(file.fileno())
    return digest_from_hex(hasher.hexdigest())


async def _upload(caller: Any, blocks: Sequence[bytes], digest: Digest, part_blocks: int) -> None:
    async def part(start: int) -> AsyncIterator[bytes]:
        for block in blocks[start : start + part_blocks]:
            yield block

    upload = (await caller.call("initiateUpload", digest=digest))["uploadId"]
    starts = enumerate(range(0, len(blocks), part_blocks), 1)
    parts = [await caller.put_part(upload, number, part(start)) for number, start in starts]
    await caller.call("completeUpload", uploadId=upload, digest=digest, parts=parts)
