"""File work and hashing in threads. An error of the file system becomes a storage fault."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from concurrent.futures import Executor
from functools import partial
from typing import TypeVar

from hold.backends.blob_stores.disk_files import BLOCK
from hold.backends.blob_stores.layout import storage_fault
from hold.base.errors import Unavailable

T = TypeVar("T")


def file_fault(error: OSError) -> Unavailable:
    return storage_fault(error.strerror or type(error).__name__)


async def off_loop(work: Callable[[], T], threads: Executor | None = None) -> T:
    try:
        return await asyncio.get_running_loop().run_in_executor(threads, work)
    except OSError as error:
        raise file_fault(error) from error


async def consume(chunks: AsyncIterable[bytes], *sinks: Callable[[bytes], object]) -> int:
    """Give each block to every sink, each in its own thread, while the next block is received.

    Returns the total number of bytes.
    """
    size = 0
    busy: asyncio.Future[list[object]] = asyncio.gather()
    try:
        async for block in _blocks(chunks):
            size += len(block)
            await busy
            busy = asyncio.gather(*(off_loop(partial(sink, block)) for sink in sinks))
        await busy
    finally:
        await asyncio.gather(busy, return_exceptions=True)
    return size


async def _blocks(chunks: AsyncIterable[bytes]) -> AsyncGenerator[bytes, None]:
    held, size = [], 0
    async for chunk in chunks:
        held.append(chunk)
        size += len(chunk)
        if size >= BLOCK:
            yield b"".join(held)
            held, size = [], 0
    if size:
        yield b"".join(held)
