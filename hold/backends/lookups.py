"""Asking other servers on behalf of a request that cannot wait long."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, NamedTuple, TypeVar

from hold.backends.scheduler import logging_faults
from hold.base.clock import SECOND, Clock
from hold.base.errors import HoldError, Unavailable
from hold.base.quantities import Duration
from hold.protocol.identity.cache import ExpiringCache

T = TypeVar("T")

PATIENCE_SECONDS = 2
_RETRY_AFTER = 10 * SECOND
_LONGEST_SECONDS = 60
_CAPACITY = 10_000


class _Lookup(NamedTuple, Generic[T]):
    task: asyncio.Task[T | HoldError]
    started: float
    version: object


class Lookups(Generic[T]):
    """Requests with the same key share one look-up, and its answer for `lifetime`. It goes on if they stop waiting."""

    def __init__(self, clock: Clock, lifetime: Duration) -> None:
        self._clock = clock
        self._lifetime = lifetime
        self._recent: ExpiringCache[_Lookup[T]] = ExpiringCache(_CAPACITY)
        self._running: set[asyncio.Task[T | HoldError]] = set()

    def is_recent(self, key: str) -> bool:
        return self._recent.get(key, self._clock.now()) is not None

    async def answer(
        self,
        key: str,
        ask: Callable[[], Awaitable[T]],
        *,
        version: object = None,
        patience: float = PATIENCE_SECONDS,
    ) -> T | HoldError:
        """What `ask` returned or raised. Another `version` starts a new look-up.

        `patience` runs from the start of the look-up, so a server that hangs delays only the first few requests.
        """
        loop, lookup = asyncio.get_running_loop(), self._recent.get(key, self._clock.now())
        if lookup is None or lookup.version != version:
            lookup = _Lookup(asyncio.create_task(self._ask(key, ask)), loop.time(), version)
            self._recent.put(key, lookup, self._clock.now() + self._lifetime)
            self._running.add(lookup.task)
            lookup.task.add_done_callback(self._running.discard)
        if not lookup.task.done():
            await asyncio.wait([lookup.task], timeout=max(0, lookup.started + patience - loop.time()))
        return lookup.task.result() if lookup.task.done() else _no_answer()

    async def close(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    async def _ask(self, key: str, ask: Callable[[], Awaitable[T]]) -> T | HoldError:
        failure: HoldError = _no_answer()
        with logging_faults("a look-up"):
            try:
                async with asyncio.timeout(_LONGEST_SECONDS):
                    return await ask()
            except HoldError as error:
                failure = error
            except TimeoutError:
                pass
        if lookup := self._recent.get(key, self._clock.now()):
            self._recent.put(key, lookup, self._clock.now() + min(self._lifetime, _RETRY_AFTER))
        return failure


def _no_answer() -> Unavailable:
    return Unavailable("DirectoryUnavailable", "another server did not answer in time: try again")
