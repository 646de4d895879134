"""Where delayed pulls wait. The caps protect this process's sockets, so each replica has its own."""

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
        """A server that is stopping serves its waiting pulls at once, where it would otherwise drop them."""
        waits = [asyncio.create_task(self._clock.sleep(duration)), asyncio.create_task(closing.wait())]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in waits:
                task.cancel()
