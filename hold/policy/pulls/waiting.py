"""Where delayed pulls wait. Each holds a socket of this process, so each replica caps their number for itself."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from hold.base.clock import Clock
from hold.base.quantities import Duration
from hold.settings.pulls import PullSettings


class WaitingRoom:
    def __init__(self, settings: PullSettings, clock: Clock) -> None:
        self.count = 0
        self._settings = settings
        self._clock = clock
        self._by_client: Counter[str] = Counter()

    def has_room(self, client: str) -> bool:
        settings = self._settings
        return self.count < settings.max_waiting and self._by_client[client] < settings.max_waiting_per_client

    @contextmanager
    def seat(self, client: str) -> Iterator[None]:
        self.count += 1
        self._by_client[client] += 1
        try:
            yield
        finally:
            self.count -= 1
            self._by_client[client] -= 1
            if not self._by_client[client]:
                del self._by_client[client]

    async def wait(self, duration: Duration, closing: asyncio.Event) -> None:
        """The wait ends early when `closing` is set, so that a stopping server serves these pulls and drops none."""
        waits = [asyncio.create_task(self._clock.sleep(duration)), asyncio.create_task(closing.wait())]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in waits:
                task.cancel()
