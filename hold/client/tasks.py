"""Running workers concurrently, so that a failure raises one plain exception and not an ExceptionGroup."""

import asyncio
from collections.abc import Awaitable, Callable


async def run_workers(count: int, worker: Callable[[], Awaitable[None]]) -> None:
    """The first failure cancels the other workers, waits for them, and is raised alone."""

    async def run() -> None:
        await worker()

    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(count):
                group.create_task(run())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
