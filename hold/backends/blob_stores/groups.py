"""Making many requests, a few at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


async def in_groups(request: Callable[[T], Awaitable[R]], items: Sequence[T], size: int) -> list[R]:
    """The results, in order. A failure is raised once the rest of its group has ended, so no request outlives it."""
    results = []
    for start in range(0, len(items), size):
        for result in await asyncio.gather(
            *map(request, items[start : start + size]), return_exceptions=True
        ):
            if isinstance(result, BaseException):
                raise result
            results.append(result)
    return results
