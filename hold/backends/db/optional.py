"""Writes that must not stop a request, even if the database is full or locked for repair."""

import asyncio
from collections.abc import Awaitable
from typing import Any, TypeVar

import structlog

from hold.base.errors import Unavailable

log = structlog.get_logger()

T = TypeVar("T")

_PATIENCE_SECONDS = 5
_under_way: set[asyncio.Task[Any]] = set()


async def write_if_possible(
    write: Awaitable[T], warning: str, patience: float = _PATIENCE_SECONDS
) -> T | None:
    """None if it failed, which is logged, or if it takes long. It then goes on by itself."""

    async def attempt() -> T | None:
        try:
            return await write
        except Unavailable as fault:
            log.warning(warning, cause=fault.message)
            return None

    _under_way.add(task := asyncio.create_task(attempt()))
    task.add_done_callback(_under_way.discard)
    await asyncio.wait([task], timeout=patience)
    return task.result() if task.done() else None
