"""What a push and a pull share: moving several blobs at once, and saying how far they are."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

from hold.client import Blob, Progress
from hold.client.oci.manifest import Descriptor
from hold.client.tasks import run_workers

B = TypeVar("B", Blob, Descriptor)

Watcher = Callable[[str, int], AbstractContextManager[Progress | None]]
"""Given a blob's digest and size, a context that lasts as long as its transfer."""

_BLOBS_AT_ONCE = 4


def unwatched(digest: str, size: int) -> AbstractContextManager[None]:
    return nullcontext()


@dataclass
class Transfer:
    """The outcome of a push or pull. Blobs that were not moved were there already."""

    digest: str
    manifests: int
    blobs: int = 0
    moved_blobs: int = 0
    moved_bytes: int = 0
    warnings: tuple[str, ...] = ()
    referrers: int = 0  # These count among the manifests too.

    async def move(
        self, blobs: Iterable[B], move_one: Callable[[B, Progress | None], Awaitable[bool]], watcher: Watcher
    ) -> None:
        queue = iter(blobs)

        async def work() -> None:
            for blob in queue:
                with watcher(blob.digest, blob.size) as progress:
                    moved = await move_one(blob, progress)
                self.blobs += 1
                self.moved_blobs += moved
                self.moved_bytes += moved * blob.size

        await run_workers(_BLOBS_AT_ONCE, work)
