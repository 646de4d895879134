"""Telling a store that has stopped answering from one that is busy with a long request.

A copy may rightly be silent for minutes, so no time-out can do that. When a request has waited for a while and no other
has been answered, the watchdog asks the store something trivial. If that gets no answer either, every request fails.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from hold.backends.blob_stores.s3_faults import S3Fault

_SILENT = "the store does not answer"
# New requests fail at once for this long, so that cleaning up after a failure does not wait all over again.
_PAUSE_SECONDS = 1


class Watchdog:
    def __init__(self, store_answers: Callable[[], Awaitable[bool]], patience_seconds: float) -> None:
        self._store_answers = store_answers
        self._patience = patience_seconds
        self._started: dict[asyncio.Timeout, float] = {}
        self._heard_at = self._gave_up_at = -math.inf
        self._task: asyncio.Task[None] | None = None

    def heard(self) -> None:
        self._heard_at = asyncio.get_running_loop().time()

    @asynccontextmanager
    async def watching(self, operation: str) -> AsyncIterator[None]:
        now = asyncio.get_running_loop().time()
        if now < self._gave_up_at + _PAUSE_SECONDS:
            raise S3Fault(operation, _SILENT, transient=False, settled=True)
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._watch())
        limit = asyncio.timeout(None)
        try:
            async with limit:
                self._started[limit] = now
                yield
        except TimeoutError:
            if not limit.expired():
                raise
            raise S3Fault(operation, _SILENT, transient=False, settled=False) from None
        finally:
            self._started.pop(limit, None)

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    async def _watch(self) -> None:
        now = asyncio.get_running_loop().time
        while self._started:
            quiet_since = max(self._heard_at, next(iter(self._started.values())))
            if (wait := quiet_since + self._patience - now()) > 0:
                await asyncio.sleep(wait)
            elif await self._store_answers():
                self.heard()
            elif self._heard_at <= quiet_since:
                self._gave_up_at = now()
                while self._started:
                    self._started.popitem()[0].reschedule(now())
